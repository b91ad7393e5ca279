"""`svs data`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Typer

from svs.cli.options import Assignments, Json, Params, Profile, settings_from
from svs.cli.output import emit, show_progress, table
from svs.errors import UserError
from svs.workspace import Workspace

if TYPE_CHECKING:
    from svs.data.ingest.check import CheckReport

app = Typer(help="Prepare, check, list and share the stems to train on.", no_args_is_help=True)

Source = Annotated[
    str | None,
    Argument(
        help="A folder, a zip or a CSV manifest of stems (here or at gs://), a data version, synthetic, "
        "musdb18-7, musdb18 or musdb18-hq. By default: data.source."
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
    from svs.steps.prepare import prepare as prepare_step

    settings = settings_from(params, profile, assignments, {"data.source": source}, training=False)
    with show_progress("prepare"):
        done = prepare_step(Workspace.current(), settings)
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
    params: Params = None,
    profile: Profile = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Report what a source holds and what is wrong with it, a song at a time. No version is stored."""
    from svs.data.ingest.check import check as check_source

    settings = settings_from(params, profile, assignments, {"data.source": source}, training=False)
    with show_progress("check"):
        checked = check_source(Workspace.current(), settings.data)
    emit(as_json, checked, *_findings(checked))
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
    totals = f"Errors: {len(checked.errors)}. Warnings: {len(checked.warnings)}."
    lines += ["", *(f"Warning: {note}" for note in checked.notes)]
    return [
        *lines,
        f"Songs: {_counts(checked.tracks)}. {totals}",
    ]


def _counts(tracks: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {split}" for split, count in tracks.items())


def _format(rate: int, channels: int) -> str:
    return f"{rate / 1000:g} kHz, " + {1: "mono", 2: "stereo"}.get(channels, f"{channels} channels")
