"""From stems to a promoted separator. `svs run` executes this definition, and so does Kubeflow."""

from kfp import dsl

from components.evaluate import evaluate
from components.prepare import prepare
from components.promote import promote
from components.register import register
from components.search import search
from components.train import train


@dsl.pipeline(name="svs", description="Version stems, search, train, score, register and promote.")
def separation(settings: str) -> None:
    prepared = prepare(settings=settings)
    data_version = prepared.outputs["version"]

    searched = search(settings=settings, data_version=data_version)
    trained = train(settings=settings, data_version=data_version, study=searched.outputs["study"])
    model = trained.outputs["model"]

    evaluated = evaluate(settings=settings, data_version=data_version, model=model)
    registered = register(settings=settings, model=model, evaluation=evaluated.outputs["evaluation"])
    promoted = promote(
        settings=settings, data_version=data_version, registered=registered.outputs["registered"]
    )

    # The source and the champion can change behind the same arguments.
    prepared.set_caching_options(False)
    promoted.set_caching_options(False)
