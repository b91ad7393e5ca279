"""A report on a source, a song at a time. It stores no version and fixes no song's split."""

from svs.audio.read import printable
from svs.data.corpus import SPLITS, Corpus, Split
from svs.data.ingest.scan import ScannedSong, scan_source
from svs.data.ingest.sources import version_named
from svs.data.versions.index import describe_version, known_version, open_version
from svs.data.versions.store import DvcStore, decoded_folder
from svs.data.versions.transfer import identify_in_bucket, is_partly_in_bucket
from svs.settings import StrictModel
from svs.settings.schema import DataSettings
from svs.workspace import Workspace


class SongReport(StrictModel):
    name: str
    split: Split
    seconds: float | None  # None if it is left out or cannot be read
    stems: list[str]
    files: dict[str, list[str]]  # the source's files by the stem they were assigned to
    errors: list[str]
    warnings: list[str]


class CheckReport(StrictModel):
    version: str | None  # what preparing would give; None if it would be refused
    sample_rate: int | None
    channels: int | None
    stems: list[str]
    tracks: dict[str, int]
    errors: list[str]
    warnings: list[str]  # `notes`, then those of the songs
    notes: list[str]  # warnings about the source as a whole
    songs: list[SongReport]
    left_out: dict[str, str]  # each file with the reason


def check(workspace: Workspace, data: DataSettings) -> CheckReport:
    if version := version_named(workspace, data.source):
        return _check_version(workspace, version)
    store = DvcStore(workspace)
    with store.locked():
        found = scan_source(workspace, data)
        if not found.errors and is_partly_in_bucket(workspace, found.manifest):
            version = identify_in_bucket(workspace, found.manifest)
        elif not found.errors:
            version = known_version(workspace, found.manifest) or store.identify(
                found.manifest, decoded_folder(workspace)
            )
    corpus = Corpus(version or "", decoded_folder(workspace), found.manifest)
    left_out = {printable(str(file)): reason for file, reason in sorted(found.left_out.items())}
    songs = [_report(entry) for entry in found.entries]
    return _checked(corpus, songs, found.errors, found.warnings, found.notes, left_out)


def _check_version(workspace: Workspace, version: str) -> CheckReport:
    """Its source may be gone, so this is what was found when it was prepared."""
    corpus, record = open_version(workspace, version), describe_version(workspace, version)
    warnings = record.warnings if record else []
    songs = [
        SongReport(
            name=s.name, split=s.split, seconds=s.seconds, stems=s.stems, files={}, errors=[], warnings=[]
        )
        for s in corpus.songs()
    ]
    return _checked(corpus, songs, [], warnings, warnings, {})


def _checked(
    corpus: Corpus,
    songs: list[SongReport],
    errors: list[str],
    warnings: list[str],
    notes: list[str],
    left_out: dict[str, str],
) -> CheckReport:
    return CheckReport(
        version=corpus.version or None,
        sample_rate=corpus.sample_rate if corpus.songs() else None,
        channels=corpus.channels if corpus.songs() else None,
        stems=corpus.stems,
        tracks={split: len(corpus.songs(split)) for split in SPLITS},
        errors=errors,
        warnings=warnings,
        notes=notes,
        songs=songs,
        left_out=left_out,
    )


def _report(entry: ScannedSong) -> SongReport:
    files: dict[str, list[str]] = {}
    for part in entry.parts:
        files.setdefault(part.stem, []).append(printable(str(part.file)))
    return SongReport(
        name=entry.name,
        split=entry.split,
        seconds=entry.decoded.seconds if entry.decoded else None,
        stems=entry.decoded.stems if entry.decoded else [],
        files=files,
        errors=entry.errors,
        warnings=entry.warnings,
    )
