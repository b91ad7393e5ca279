from components import component


@component
def finish() -> None:
    """Close the run's record and tell its schedule's webhook, however the steps ended."""
    from svs.orchestration.pod import finish

    finish()
