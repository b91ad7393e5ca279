from kfp.dsl import Artifact, Metrics, Output

from components import component


@component
def search(
    settings: str, data_version: str, pod: int, study: Output[Artifact], metrics: Output[Metrics]
) -> None:
    """Search block type, depth and whatever else the space names, with Optuna. All pods share one study."""
    from pathlib import Path

    from svs.runs.step_context import step_context

    with step_context("search", settings, data_version, int(pod)) as step:
        from svs.search.result import write_result
        from svs.steps.search import search

        result = search(step.workspace, step.settings, data_version)
        step.set_result(result)
        write_result(Path(study.path), result)
        if result:
            step.log_metrics(metrics, {"best valid SDR": result.best_value}, result.synthetic)
