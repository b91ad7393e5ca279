"""`svs doctor`."""

from svs.cli.options import Assignments, Json, Params, Profile, settings_from
from svs.cli.output import emit, stdout
from svs.errors import UserError
from svs.workspace import Workspace

MARKS = {"ok": "✓", "failed": "✗", "unused": "–"}


def doctor(
    params: Params = None, profile: Profile = None, assignments: Assignments = None, as_json: Json = False
) -> None:
    """Try each part that is configured, and say how to mend those that fail."""
    from svs.admin.doctor import examine

    settings, findings = settings_from(params, profile, assignments, training=False), []
    for found in examine(Workspace.current(), settings):
        findings.append(found)
        if not as_json:
            stdout.print(f"{MARKS[found.state]} {found.part:<10} {found.detail}", soft_wrap=True)
    emit(as_json, findings)
    if failed := [found.part for found in findings if found.state == "failed"]:
        raise UserError(f"These need mending: {', '.join(failed)}. The report gives the remedy for each.")
