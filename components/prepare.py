from kfp.dsl import Dataset, Output, OutputPath

from components import component


@component
def prepare(
    settings: str,
    schedule: str,
    data: Output[Dataset],
    version: OutputPath(str),  # type: ignore[valid-type]
    planned: OutputPath(str),  # type: ignore[valid-type]
) -> bool:
    """Decode the source once, and version it with DVC. False if a scheduled run has nothing to do."""
    from pathlib import Path

    from svs.runs.plan import plan_run
    from svs.runs.pod import begin_pod_run
    from svs.runs.step_context import step_context

    if not begin_pod_run(settings, schedule):
        for output in (data.path, version, planned):
            Path(output).write_text("none")
        return False

    with step_context("prepare", settings) as step:
        from svs.steps.prepare import prepare

        prepared = prepare(step.workspace, step.settings)
        step.set_result(prepared)
        Path(data.path).write_text(prepared.model_dump_json(indent=2), encoding="utf-8")
        data.metadata.update(version=prepared.version, synthetic=prepared.synthetic)
        Path(version).write_text(prepared.version)
        chosen = plan_run(step, schedule, prepared.version, prepared.synthetic)
        Path(planned).write_text(step.planned_argument(chosen), encoding="utf-8")
    return step.skip is None
