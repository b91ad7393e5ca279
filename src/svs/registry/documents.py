"""A version's card and report with its latest verdict. They are stored before the gate decides."""

from svs.evaluation.report.page import templates
from svs.evaluation.results import REPORT
from svs.registry.gate.decision import Decision, dashboard_address
from svs.registry.gate.decisions import history
from svs.registry.versions import read_version_document
from svs.text import markdown_text
from svs.workspace import Workspace


def card_with_verdict(workspace: Workspace, name: str, version: int) -> str:
    card = read_version_document(workspace, name, version)
    decision = _latest_decision(workspace, name, version)
    return _with_verdict(card, decision) if decision else card


def report_with_verdict(
    workspace: Workspace, name: str, version: int, dashboard: str | None = None, report: str | None = None
) -> str:
    """Links begin with `dashboard`. `report` is a copy to use in place of the registry's."""
    report = report or read_version_document(workspace, name, version, REPORT)
    decision = _latest_decision(workspace, name, version)
    if decision is None:
        return report
    template = templates().get_template("verdict.html")
    address = dashboard_address() if dashboard is None else dashboard
    section = template.render(decision=decision, summary=decision.summary, dashboard=address)
    return report.replace("<main>", f"<main>\n{section}", 1)


def _with_verdict(card: str, decision: Decision) -> str:
    """The card with a decision on its version, before its first section."""
    summary = decision.summary
    command = f" `{summary.command}`" if summary.command else ""
    parts = [
        "## Verdict",
        f"**{markdown_text(summary.headline)}** {markdown_text(summary.next_step)}{command}",
    ]
    if summary.listen_path:
        invitation = markdown_text(f'Hear its worst song, "{summary.worst_song}", in the dashboard:')
        parts.append(f"{invitation} <{dashboard_address()}{summary.listen_path}>")
    parts.append(markdown_text(f"{summary.evidence} Decided on {decision.time[:10]}."))
    if decision.quoted_note:
        parts.append(f"> {markdown_text(decision.quoted_note)}")
    introduction, heading, sections = card.partition("\n\n## ")
    return "\n\n".join([introduction, *parts]) + heading + sections


def _latest_decision(workspace: Workspace, name: str, version: int) -> Decision | None:
    newest_first = reversed(history(workspace, name, figures=False))
    return next((decision for decision in newest_first if decision.concerns(version)), None)
