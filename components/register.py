from kfp.dsl import Artifact, Input, Model, Output

from components import component


@component
def register(
    settings: str,
    data_version: str,
    model: Input[Model],
    evaluation: Input[Artifact],
    registered: Output[Artifact],
) -> None:
    """Register the model in MLflow, with its lineage and its scores."""
    from pathlib import Path

    from svs.runs.step_context import step_context

    with step_context("register", settings, data_version) as step:
        from svs.steps.register import register

        entry = register(step.workspace, step.settings, Path(model.path), Path(evaluation.path))
        step.set_result(entry)
        Path(registered.path).write_text(entry.model_dump_json(), encoding="utf-8")
        registered.metadata.update(name=entry.name, version=entry.version)
