"""The commands of `svs models` that work on the registry."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from rich.console import RenderableType
from typer import Argument, Exit, Option

from svs import actions
from svs.actions import current_user
from svs.cli.options import Assignments, Data, Json, Name, Params, Profile, caller
from svs.cli.output import emit, stdout, table
from svs.workspace import Workspace

if TYPE_CHECKING:
    from svs.registry.gate.decisions import Decision

REFUSED = 3
WORST_TRACKS = 3

Reference = Annotated[str, Argument(metavar="VERSION", help="A version number or an alias.")]
Reason = Annotated[str | None, Option("--reason", metavar="TEXT", help="Why, for the history.")]


def register(
    folder: Annotated[Path, Argument(metavar="DIR", help="A model folder.")],
    evaluation: Annotated[
        Path | None, Option(metavar="DIR", help="What `svs evaluate` wrote for this model.")
    ] = None,
    name: Name = None,
    params: Params = None,
    profile: Profile = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Add a model folder to the registry. The same model is registered once."""
    registered = actions.register(
        caller(params, profile, assignments), folder=folder, evaluation=evaluation, name=name
    )
    emit(as_json, registered, f"Registered as {registered.name} version {registered.version}.")


def promote(
    version: Reference,
    data: Data = None,
    force: Annotated[bool, Option("--force", help="Overrule the gate. Needs --reason.")] = False,
    reason: Reason = None,
    name: Name = None,
    params: Params = None,
    profile: Profile = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Make a version the champion if it passes the gate, by default on its own data. Exits 3 if refused."""
    decision = actions.promote(
        caller(params, profile, assignments),
        version=version,
        data=data,
        force=force,
        reason=reason,
        name=name,
    )
    _print_decision(as_json, decision)
    if decision.outcome == "refused":
        raise Exit(REFUSED)


def approve(
    version: Annotated[int | None, Argument(help="Approve only if this is the candidate.")] = None,
    reason: Reason = None,
    name: Name = None,
    as_json: Json = False,
) -> None:
    """Make the candidate, which has passed the gate, the champion."""
    from svs.registry.gate import promotion

    workspace = Workspace.current()
    name = actions.chosen_name(caller(), name)
    _print_decision(as_json, promotion.approve(workspace, name, version, actor=current_user(), reason=reason))


def rollback(reason: Reason = None, name: Name = None, as_json: Json = False) -> None:
    """Return to the previous champion. Again, to the one before that."""
    _print_decision(as_json, actions.rollback(caller(), reason=reason, name=name))


def history(name: Name = None, as_json: Json = False) -> None:
    """Show every decision: what, when, by whom and why."""
    from svs.registry.gate import decisions

    workspace = Workspace.current()
    name = actions.chosen_name(caller(), name)
    found = decisions.history(workspace, name, figures=as_json)
    entries = map(_history_entry, found)
    emit(as_json, found, "\n\n".join(entries) or f"No version of {name} has been through the gate.")


def card(version: Reference = "champion", name: Name = None, as_json: Json = False) -> None:
    """Show a version's model card. Redirected to a file, it is Markdown."""
    from rich.markdown import Markdown

    from svs.registry.documents import card_with_verdict
    from svs.registry.versions import find_version

    workspace = Workspace.current()
    name = actions.chosen_name(caller(), name)
    number = find_version(workspace, name, version)
    text = card_with_verdict(workspace, name, number)
    shown = Markdown(text, hyperlinks=False) if stdout.is_terminal else text.rstrip()
    emit(as_json, {"name": name, "version": number, "card": text}, shown)


def _print_decision(as_json: bool, decision: "Decision") -> None:
    summary = decision.summary
    lines = [summary.headline, *summary.advice, summary.evidence, decision.quoted_note]
    emit(as_json, decision, *filter(None, lines), *_worst_tracks(decision))


def _history_entry(decision: "Decision") -> str:
    """What to do next is left out, since it may have been done."""
    summary = decision.summary
    heading = f"{_format_time(decision.time)} UTC  {decision.action} by {decision.actor}"
    lines = [heading, summary.headline, summary.evidence, summary.statistics, decision.quoted_note]
    return "\n  ".join(filter(None, lines))


def _worst_tracks(decision: "Decision") -> list[RenderableType]:
    figures = decision.figures
    if not (figures and figures.stems and (stem := figures.lead_stem)):
        return []
    baseline = f"Version {decision.previous}" if decision.previous else "Mixture"
    headings = [f"Worst songs, {stem} SDR in dB", f"Version {decision.version}", baseline, "Gain"]
    worst = figures.tracks_worst_first[:WORST_TRACKS]
    rows = [[t.name, t.challenger.get(stem), t.baseline.get(stem), t.gain(stem)] for t in worst]
    return ["", table(headings, rows)]


def _format_time(time: str) -> str:
    return time[:16].replace("T", " ")
