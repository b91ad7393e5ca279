from components import component


@component
def finish() -> None:
    """Delete the run's TrainJob, close its record and tell its webhook, however the steps ended."""
    from svs.runs.pod import finish_pod_run

    finish_pod_run()
