"""A report on a source, a song at a time. It stores no version and fixes no song's split."""

import json
from collections.abc import Callable

from svs.audio.read import printable
from svs.data.corpus import SPLITS, Corpus, Split
from svs.data.ingest.decode import FileDecision
from svs.data.ingest.layouts.track import StemSource
from svs.data.ingest.scan import ScannedSong, SourceScan, scan_source
from svs.data.ingest.song_files import describe_part
from svs.data.ingest.sources import version_named
from svs.data.stems import BACKING, LEAD
from svs.data.versions.index import describe_version, known_version, open_version
from svs.data.versions.store import DvcStore, decoded_folder
from svs.data.versions.transfer import identify_in_bucket, is_partly_in_bucket
from svs.settings import StrictModel
from svs.settings.schema import DataSettings
from svs.workspace import Workspace


class FileReport(StrictModel):
    file: str
    stem: str | None  # None if its audio showed that it must be left out
    reason: str
    alternative: str | None  # another stem that its name could mean
    overrule: str  # the `--set` that changes the decision; empty for a stream of a stem file


class SongReport(StrictModel):
    name: str
    split: Split
    seconds: float | None  # None if it is left out or cannot be read
    stems: list[str]
    files: dict[str, list[str]]  # the source's files by the stem they were assigned to
    errors: list[str]
    warnings: list[str]
    assignments: list[FileReport] = []  # each file's stem, and why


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


def check(
    workspace: Workspace,
    data: DataSettings,
    review: Callable[[SourceScan], SourceScan] | None = None,
    divided: bool = False,
) -> CheckReport:
    """`review` may read the songs' audio and leave some out. It is not called for a data version."""
    version = version_named(workspace, data.source)
    if version:
        return _check_version(workspace, version)
    store = DvcStore(workspace)
    with store.locked():
        found = scan_source(workspace, data, needs_audio=bool(review), divided=divided)
        found = review(found) if review else found
        if not found.errors and is_partly_in_bucket(workspace, found.manifest):
            version = identify_in_bucket(workspace, found.manifest)
        elif not found.errors:
            version = known_version(workspace, found.manifest) or store.identify(
                found.manifest, decoded_folder(workspace)
            )
    corpus = Corpus(version or "", decoded_folder(workspace), found.manifest)
    left_out = {printable(str(file)): reason for file, reason in sorted(found.left_out.items())}
    songs = [_report(entry) for entry in found.entries]
    left_out |= {one.file: one.reason for song in songs for one in song.assignments if one.stem is None}
    return _checked(corpus, songs, found.errors, found.warnings, found.notes, left_out)


def _check_version(workspace: Workspace, version: str) -> CheckReport:
    """Its source may be gone, so this is what was found when it was prepared."""
    corpus = open_version(workspace, version)
    record = describe_version(workspace, version)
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
    decisions = {decision.file: decision for decision in (entry.decoded.decisions if entry.decoded else [])}
    assignments = [_assignment(part, decisions.get(describe_part(part))) for part in entry.parts]
    for part, assignment in zip(entry.parts, assignments, strict=True):
        if assignment.stem:
            files.setdefault(assignment.stem, []).append(printable(str(part.file)))
    return SongReport(
        name=entry.name,
        split=entry.split,
        seconds=entry.decoded.seconds if entry.decoded else None,
        stems=entry.decoded.stems if entry.decoded else [],
        files=files,
        errors=entry.errors,
        warnings=entry.warnings,
        assignments=sorted(assignments, key=lambda assignment: assignment.file),
    )


def _assignment(part: StemSource, decision: FileDecision | None) -> FileReport:
    stem = decision.stem if decision else part.stem
    reason = part.reason or "its name or its place in the source says so"
    if decision:
        reason = decision.reason if stem != part.stem else f"{reason}; {decision.reason}"
    alternative = part.alternative
    if stem != part.stem:
        overrule = "data.correct_by_audio=false"
    elif part.voice:
        stem = part.voice.stem
        reason = f"{reason}; {part.voice.reason}"
        other = BACKING if stem == LEAD else LEAD
        alternative = other if part.voice.is_guess else alternative
        path = json.dumps([printable(str(part.file.with_suffix("")))], ensure_ascii=False)
        overrule = f"data.stem_names.{other}={path}"
    elif part.channel is not None or part.stream is not None:  # a name cannot pick one part of a file
        overrule = "data.layout=song-folders" if part.stream is None else ""
    else:
        name = json.dumps([printable(part.file.stem)], ensure_ascii=False)
        overrule = f"data.stem_names.{part.alternative or 'STEM'}={name}"
    return FileReport(
        file=describe_part(part), stem=stem, reason=reason, alternative=alternative, overrule=overrule
    )
