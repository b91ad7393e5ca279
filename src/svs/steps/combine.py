"""Writing an ensemble or a chain of some models. Only fitting weights needs more than the light set."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from svs.data.stems import primary_stem, separated_stems
from svs.errors import UserError
from svs.models.combined import Ensemble, Model, check_network_count
from svs.models.ensembles.build import average, with_flips
from svs.models.ensembles.chain import chain
from svs.models.folder import save_model
from svs.registry.reference import check_out, open_model
from svs.results import Chained, Ensembled, EnsembleFit, EnsembleMember
from svs.settings import Settings
from svs.workspace import Workspace


def check_request(
    references: Sequence[str], data: str | None, weights: Sequence[float] | None, flips: bool
) -> None:
    if data is not None and weights is not None:
        raise UserError("--data fits the weights that --weights gives. Leave one of them out.")
    if len(references) == 1 and flips and (data, weights) != (None, None):
        raise UserError("One model has no weights to choose. Leave out --data and --weights.")
    check_network_count(len(references))


def open_ensemble(
    workspace: Workspace,
    settings: Settings,
    references: Sequence[str],
    weights: Sequence[float] | None,
    flips: bool,
    out: Path,
) -> Model:
    """An `Ensemble`, or the `Flips` of a lone model. Nothing is written to `out` yet."""
    members = _open(workspace, settings, references, out)
    if not flips:
        return average(members, weights)
    flipped = [with_flips(member) for member in members]
    return flipped[0] if len(flipped) == 1 else average(flipped, weights)


def write_ensemble(model: Model, references: Sequence[str], out: Path) -> Ensembled:
    save_model(model, out)
    stems = model.signature.stems
    weights = model.config.weights if isinstance(model, Ensemble) else {stem: [1.0] for stem in stems}
    members = [
        EnsembleMember(model=reference, weights={stem: weights[stem][place] for stem in stems})
        for place, reference in enumerate(references)
    ]
    return Ensembled(**_summary(model, out), members=members)


def write_fitted(
    workspace: Workspace,
    settings: Settings,
    data_version: str,
    unfitted: Model,
    references: Sequence[str],
    out: Path,
) -> Ensembled:
    """`write_ensemble` with the weights that the data's validation songs choose."""
    from svs.data.versions.index import open_version
    from svs.steps.fit_ensemble import Fitting

    assert isinstance(unfitted, Ensemble)
    corpus = open_version(workspace, data_version)
    fitting = Fitting(workspace, settings, corpus, unfitted, primary_stem(unfitted.signature.stems))
    fitted = fitting.recorded(fitting.measured.fit(unfitted.members))
    fit = EnsembleFit(
        data_version=corpus.version,
        tracks=len(fitting.songs),
        synthetic=corpus.manifest.synthetic,
        stem=fitting.stem,
        sdr=fitting.sdr(fitted),
        member_sdr=[fitting.sdr(member) for member in fitted.members],
    )
    return write_ensemble(fitted, references, out).model_copy(update={"fit": fit})


def write_chain(
    workspace: Workspace, settings: Settings, first: str, second: str, stem: str | None, out: Path
) -> Chained:
    song_model, stem_model = _open(workspace, settings, [first, second], out)
    made = chain(song_model, stem_model, stem)
    save_model(made, out)
    return Chained(**_summary(made, out), stem=made.config.stem, taken=made.config.taken)


def _open(workspace: Workspace, settings: Settings, references: Sequence[str], out: Path) -> list[Model]:
    for reference in references:
        check_out(out, reference, "a combination that holds it")
    return [open_model(workspace, reference, settings.name) for reference in references]


def _summary(model: Model, out: Path) -> dict[str, Any]:
    return {
        "model": out.resolve(),
        "stems": list(separated_stems(model.signature.stems)),
        "licence": model.provenance.licence,
        "synthetic": model.provenance.synthetic,
    }
