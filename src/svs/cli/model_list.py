"""`svs models list`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

from rich.console import RenderableType
from typer import Option

from svs.actions import registered_name
from svs.cli.options import Json
from svs.cli.output import emit, table
from svs.data.stems import primary_stem
from svs.workspace import Workspace

if TYPE_CHECKING:
    from svs.registry.known_scores import KnownScore, ListedVersion

SOURCES = {
    "published": "published",
    "register": "its --evaluation",
    "evaluate": "svs evaluate",
    "compare": "svs models compare",
    "gate": "the gate",
}


def list_models(
    name: Annotated[str | None, Option(help="Only this registered model.")] = None, as_json: Json = False
) -> None:
    """List the registered versions, with their lineage, scores and aliases."""
    from svs.registry.known_scores import list_with_scores
    from svs.registry.listing import model_names

    workspace = Workspace.current()
    names = model_names(workspace) if name is None else [registered_name(workspace, name)]
    models = {each: list_with_scores(workspace, each) for each in names}
    shown: list[RenderableType] = [] if models else ["No model is registered. `svs run` trains one."]
    for each, versions in models.items():
        headings = ["Version", "Aliases", "Model", "Data", "Valid", "Test", "Registered"]
        shown += [f"{each}, with SDR in dB", table(headings, map(_row, versions)), ""]
        shown += _imported([version for version in versions if _is_imported(version)])
    emit(as_json, [version for versions in models.values() for version in versions], *shown)


def _row(version: "ListedVersion") -> list[object]:
    lineage = version.lineage
    scores = version.scores
    data = "synthetic" if lineage.synthetic else lineage.data_version and lineage.data_version[:8]
    tested: float | str | None = None
    if scores and scores.split == "test":
        tested = scores.stems[primary_stem(list(scores.stems))].get("SDR")
        if tested is not None and scores.synthetic != lineage.synthetic:
            tested = f"{tested:.2f} {'synthetic' if scores.synthetic else 'real'}"
    aliases = ", ".join(version.aliases)
    day = version.created[:10]
    return [version.version, aliases, lineage.label, data, lineage.valid_sdr, tested, day]


def _is_imported(version: "ListedVersion") -> bool:
    """No training scored it, so the table of versions has little to say of it."""
    return version.lineage.origin is not None and version.lineage.valid_sdr is None


def _imported(versions: Sequence["ListedVersion"]) -> list[RenderableType]:
    if not versions:
        return []
    shown: list[RenderableType] = [f"Version {each.version}: {each.lineage.origin}" for each in versions]
    rows = [
        [version.version, score.stem, score.sdr, SOURCES[score.source], _songs(score)]
        for version in versions
        for score in version.known_scores
    ]
    if rows:
        shown += ["", table(["Version", "Stem", "SDR", "Source", "Songs"], rows)]
    advice = "`svs models compare` scores models on the same songs."
    caveat = "Scores on different songs cannot be compared." if rows else "No score is known."
    return [*shown, f"{caveat} {advice}", ""]


def _songs(score: "KnownScore") -> str:
    if score.conditions:
        return score.conditions
    kind = f"synthetic {score.split}" if score.synthetic else score.split
    data = f" of {score.data_version[:8]}" if score.data_version else ""
    return f"{score.tracks} {kind}{data}"
