"""From stems to a promoted separator. `svs run` executes this definition, and so does Kubeflow."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from kfp import dsl

from components.evaluate import evaluate
from components.finish import finish
from components.prepare import prepare
from components.promote import promote
from components.register import register
from components.search import search
from components.train import train


def define(
    search_pods: int = 1,
    configure_pod: Callable[[dsl.PipelineTask], None] | None = None,
    root: str | None = None,
) -> Any:
    """On a cluster, `configure_pod` gives each task its pod, a last pod closes the run, and artifacts go
    below `root`.
    """

    @dsl.pipeline(
        name="svs",
        description="Version stems, search, train, score, register and promote.",
        pipeline_root=root,
    )
    def separation(settings: str, schedule: str = "") -> None:
        # Never cached: the source, the champion and the run's record can change with the same arguments.
        last = [finish().set_caching_options(False)] if configure_pod else []
        with dsl.ExitHandler(*last, name="steps") if last else nullcontext():
            prepared = prepare(settings=settings, schedule=schedule).set_caching_options(False)
            given = {"settings": prepared.outputs["planned"], "data_version": prepared.outputs["version"]}

            with dsl.If(prepared.outputs["Output"] == True, name="there is work"):  # noqa: E712
                searches = [search(**given, pod=pod) for pod in range(search_pods)]
                trained = train(**given, study=searches[0].outputs["study"]).after(*searches)
                model = trained.outputs["model"]
                evaluated = evaluate(**given, model=model)
                registered = register(**given, model=model, evaluation=evaluated.outputs["evaluation"])
                promoted = promote(**given, registered=registered.outputs["registered"])
                promoted.set_caching_options(False)

        if configure_pod:
            for task in [prepared, *searches, trained, evaluated, registered, promoted, *last]:
                configure_pod(task)

    return separation
