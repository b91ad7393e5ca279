from kfp.dsl import Artifact, Input, Metrics, Model, Output

from components import component


@component
def train(
    settings: str, data_version: str, study: Input[Artifact], model: Output[Model], metrics: Output[Metrics]
) -> None:
    """Train the search's winner in full."""
    from pathlib import Path

    from svs.runs.step_context import step_context

    with step_context("train", settings, data_version) as step:
        from svs.search.result import read_result
        from svs.steps.train import train

        winner = read_result(Path(study.path))
        trained = train(step.workspace, step.settings, data_version, Path(model.path), winner)
        step.set_result(trained)
        model.metadata.update(framework="pytorch", parameters=trained.parameters, steps=trained.steps)
        step.log_metrics(metrics, {"valid SDR": trained.valid_sdr}, trained.synthetic)
