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

    from svs.runs.plan import plan
    from svs.runs.pod import admit
    from svs.runs.step_context import running, settings_argument

    if not admit(settings, schedule):
        for output in (data.path, version, planned):
            Path(output).write_text("none")
        return False

    with running("prepare", settings) as step:
        from svs.steps.prepare import prepare

        prepared = prepare(step.workspace, step.settings)
        step.keep(prepared)
        Path(data.path).write_text(prepared.model_dump_json(indent=2), encoding="utf-8")
        data.metadata.update(version=prepared.version, synthetic=prepared.synthetic)
        Path(version).write_text(prepared.version)
        chosen = plan(step, schedule, prepared.version, prepared.synthetic)
        Path(planned).write_text(settings_argument(chosen), encoding="utf-8")
    return step.skip is None
