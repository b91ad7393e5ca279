"""`svs data`."""

import shlex
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from svs import actions
from svs.cli.options import Assignments, Json, Name, Params, Profile, caller, settings_from
from svs.cli.output import emit, show_progress, table
from svs.errors import UserError
from svs.processes import tune_gc
from svs.workspace import Workspace

if TYPE_CHECKING:
    from svs.data.ingest.check import CheckReport, FileReport
    from svs.evaluation.audit import AuditReport, FlaggedSong

app = Typer(help="Prepare, check, list and share the stems to train on.", no_args_is_help=True)

Source = Annotated[
    str | None,
    Argument(
        help="A folder, a zip or a CSV manifest of stems (here, at gs:// or at s3://), a data version, "
        "synthetic, musdb18-7, musdb18 or musdb18-hq. By default: data.source."
    ),
]
Version = Annotated[str | None, Argument(help="A data version, or its first digits. By default: the newest.")]

SHORT_VERSION = 12


@app.command()
def prepare(
    source: Source = None,
    params: Params = None,
    profile: Profile = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Decode a source once and store it as a data version."""
    done = actions.prepare(caller(params, profile, assignments), source=source)
    kind = "Synthetic songs" if done.synthetic else "Songs"
    lines = [
        f"Data version {done.version}",
        f"{kind}: {_counts(done.tracks)} ({done.seconds / 60:,.1f} minutes)",
        f"Stems: {', '.join(done.stems)} ({_format(done.sample_rate, done.channels)})",
    ]
    emit(as_json, done, *lines, *([f"Licence: {done.licence}"] if done.licence else []))


@app.command()
def check(
    source: Source = None,
    model: Annotated[
        str | None,
        Option(
            "--model",
            metavar="MODEL",
            help="Audit the stems with this model folder, version or alias. By default: the champion.",
        ),
    ] = None,
    no_audit: Annotated[bool, Option("--no-audit", help="Do not audit with the champion.")] = False,
    name: Name = None,
    params: Params = None,
    profile: Profile = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Report what a source holds and what is wrong with it, a song at a time. No version is stored."""
    tune_gc()
    from svs.steps.audit import check_and_audit

    if model and no_audit:
        raise UserError("--model asks for an audit, and --no-audit for none. Give one of them.")
    flags = {"data.source": source, "data.audit.model": model, "name": name}
    settings = settings_from(params, profile, assignments, flags, training=False)
    with show_progress("check"):
        checked = check_and_audit(Workspace.current(), settings, not no_audit)
    emit(as_json, checked, *_findings(checked), *(_audit_lines(checked.audit) if checked.audit else []))
    if checked.errors:
        raise UserError("The source cannot be prepared as it is. Mend the errors in the report.")


@app.command("list")
def list_(as_json: Json = False) -> None:
    """List the data versions, the newest first."""
    from svs.data.versions.index import list_versions

    versions = list_versions(Workspace.current())
    rows = [
        (
            v.version[:SHORT_VERSION],
            v.created[:10],
            *v.tracks.values(),
            len(v.warnings),
            v.source + " (synthetic)" * (v.synthetic and v.source != "synthetic"),
        )
        for v in versions
    ]
    shown = table(("Version", "Created", "Train", "Valid", "Test", "Warnings", "Source"), rows)
    emit(
        as_json,
        versions,
        shown if versions else "There is no data version yet. Run `svs data prepare SOURCE`.",
    )


@app.command()
def push(version: Version = None, as_json: Json = False) -> None:
    """Send a data version to the bucket that SVS_BUCKET names. Songs that are there are not sent again."""
    from svs.data.versions import transfer

    with show_progress("push"):
        done = transfer.push(Workspace.current(), version)
    emit(as_json, done, f"Data version {done.version} ({done.songs} songs) is in {done.remote}.")


@app.command()
def pull(version: Version = None, as_json: Json = False) -> None:
    """Fetch a data version from the bucket that SVS_BUCKET names."""
    from svs.data.versions import transfer

    with show_progress("pull"):
        done = transfer.pull(Workspace.current(), version)
    emit(as_json, done, f"Data version {done.version} ({done.songs} songs) is in the workspace.")


def _findings(checked: "CheckReport") -> list[str]:
    lines = []
    for song in checked.songs:
        found = [f"  Error: {text}" for text in song.errors] + [
            f"  Warning: {text}." for text in song.warnings
        ]
        facts = "not used" if song.seconds is None else f"{song.seconds:.1f} s, {', '.join(song.stems)}"
        lines += [f"{'!' if found else '✓'} {song.split}/{song.name} ({facts})", *found]
        lines += map(_assignment_line, song.assignments)
    if checked.left_out:
        lines += ["", "Left out:", *(f"    {file}: {reason}" for file, reason in checked.left_out.items())]
    examples = (
        one.overrule for song in checked.songs for one in song.assignments if ".STEM=" in one.overrule
    )
    example = next(examples, None)
    if example:
        lines += ["", f"To give a file another stem, or `ignore`: --set {shlex.quote(example)}"]
    totals = f"Errors: {len(checked.errors)}. Warnings: {len(checked.warnings)}."
    lines += ["", *(f"Warning: {note}" for note in checked.notes)]
    return [
        *lines,
        f"Songs: {_counts(checked.tracks)}. {totals}",
    ]


def _assignment_line(one: "FileReport") -> str:
    line = f"    {one.file} → {one.stem or 'left out'}: {one.reason}"
    is_doubtful = one.alternative or one.overrule.startswith("data.correct_by_audio")
    return (
        f"{line} (to overrule: --set {shlex.quote(one.overrule)})" if is_doubtful and one.overrule else line
    )


def _audit_lines(audit: "AuditReport") -> list[str]:
    from svs.evaluation.audit import DOUBT

    def line(mark: str, song: "FlaggedSong") -> str:
        return f"{mark} {song.split}/{song.name}: {'; '.join(one.description for one in song.findings)}"

    lines = ["", f"Audited with {audit.model}. {audit.summary}"]
    lines += [f"Note: {note}" for note in audit.notes]
    lines += [line("!", song) for song in audit.sure]
    if audit.doubtful:
        lines += [DOUBT, *(line("?", song) for song in audit.doubtful)]
    if audit.flagged and not audit.left_out:
        lines.append(
            "Levels are relative to the stem. Once the source is prepared, the dashboard's Data page plays "
            "these places. If you hear the faults too, data.audit.leave_out leaves those songs out."
        )
    return lines


def _counts(tracks: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {split}" for split, count in tracks.items())


def _format(rate: int, channels: int) -> str:
    return f"{rate / 1000:g} kHz, " + {1: "mono", 2: "stereo"}.get(channels, f"{channels} channels")
