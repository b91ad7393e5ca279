from kfp.dsl import Dataset, Output, OutputPath

from components import component


@component
def prepare(settings: str, data: Output[Dataset], version: OutputPath(str)) -> None:  # type: ignore[valid-type]
    """Decode the source once, and version it with DVC."""
    from pathlib import Path

    from svs.orchestration.context import running

    with running("prepare", settings) as step:
        from svs.steps.prepare import prepare

        prepared = prepare(step.workspace, step.settings)
        step.keep(prepared)
        Path(data.path).write_text(prepared.model_dump_json(indent=2), encoding="utf-8")
        data.metadata.update(version=prepared.version, synthetic=prepared.synthetic)
        Path(version).write_text(prepared.version)
