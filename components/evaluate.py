from kfp.dsl import HTML, Artifact, Input, Metrics, Model, Output

from components import component


@component
def evaluate(
    settings: str,
    data_version: str,
    model: Input[Model],
    evaluation: Output[Artifact],
    report: Output[HTML],
    metrics: Output[Metrics],
) -> None:
    """Score the model with museval, and write the report. A fine-tuned one also gets its verdict."""
    import shutil
    from pathlib import Path

    from svs.runs.step_context import step_context

    with step_context("evaluate", settings, data_version) as step:
        from svs import progress
        from svs.evaluation.results import REPORT
        from svs.steps.evaluate import evaluate
        from svs.steps.verdict import fine_tuning_verdict

        share = 0.5 if step.settings.train.init else 1
        with progress.part(0, share):
            scored = evaluate(
                step.workspace, step.settings, data_version, Path(evaluation.path), model=model.path
            )
        with progress.part(share, 1):
            verdict = fine_tuning_verdict(step.workspace, step.settings, data_version, Path(model.path))
        step.set_result(
            scored.model_copy(update={"per_track": []}),
            report=f"{evaluation.uri}/{REPORT}",
            fine_tuning=verdict and verdict.model_dump(),
        )
        shutil.copyfile(Path(evaluation.path, REPORT), report.path)
        for stem, scores in scored.scores.items():
            step.log_metrics(metrics, {f"{stem} {name}": v for name, v in scores.items()}, scored.synthetic)
