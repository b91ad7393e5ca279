"""The stem of each file of a song that has been found: by the user's names, the usual ones, or its audio."""

from dataclasses import replace

from svs.data.ingest.layouts.probe import Probe
from svs.data.ingest.layouts.songs import Song, SourceFile, is_backing_track
from svs.data.ingest.names.location import location_of
from svs.data.ingest.names.parse import OWN_NAME, SEGMENTS, ParsedName, StemNames, describes_part, read_name
from svs.data.ingest.names.siblings import TrackName
from svs.data.ingest.names.vocabulary import BACKING_TRACKS, IGNORE
from svs.data.stems import ACCOMPANIMENT, MIXTURE, VOCALS


def read_stems(song: Song, names: StemNames, probe: Probe, correct: bool) -> dict[SourceFile, ParsedName]:
    """Unless `correct`, what the audio says against a guess is only a warning."""
    named = {
        file: replace(name, reading=_own_reading(file, name, song, names) or name.reading)
        for file, name in song.read().items()
    }
    readings = {file: name.reading for file, name in named.items()}
    used = {file: name for file, name in named.items() if name.reading.stem != IGNORE}
    mixture = next((file for file in used if readings[file].stem == MIXTURE), None)
    parts = [file for file in used if readings[file].stem != MIXTURE]
    if is_backing_track(used, probe):
        stem = readings[parts[0]].stem
        reading = ParsedName(ACCOMPANIMENT, reason="it is a part of the mixture, and its name has no voice")
        readings |= dict.fromkeys(parts, reading)
        guesses = [] if stem in BACKING_TRACKS else parts
    elif all(readings[file].stem == VOCALS for file in parts) and len(used) in (2, 2 + bool(mixture)):
        guesses = [file for file in parts if _may_negate(named[file])]
    else:
        guesses = []
    if len(guesses) == 1:
        (file,) = guesses
        other = mixture or next(part for part in parts if part is not file)
        heard = probe.stem_by_sound(file.path, other.path, is_mixture=other is mixture)
        readings[file] = _confirmed(readings[file], heard, correct)
    else:
        readings |= {file: _confirmed(readings[file], None, correct) for file in guesses if mixture}
    return readings


def _own_reading(file: SourceFile, name: TrackName, song: Song, names: StemNames) -> ParsedName | None:
    """By the file's name, unless that is only its song's title, then by its folders, and last by `*`."""
    is_title = (
        file.stem_folder
        and song.title
        and song.title in (file.label, *(t.text for t in file.titles.values()))
    )
    labels = [file.path.stem] if file.stem_folder else [file.path.stem, name.text]
    own = None if is_title and not file.names_part else names.read_named(labels, file.path.suffix)
    for folder in reversed(location_of(file.path.parent).path[len(song.files[0].place.path) :]):
        own = own or names.read_named([folder])
    return own or names.read_any(name.reading)


def _may_negate(name: TrackName) -> bool:
    """An unknown word beside the voice may mean "without", in a language that svs does not know."""
    is_alone = any(read_name(segment).is_bare for segment in SEGMENTS.split(name.text))
    return name.reading.reason != OWN_NAME and not is_alone and not describes_part(name.reading.title)


def _confirmed(guess: ParsedName, heard: str | None, correct: bool) -> ParsedName:
    """A guess that the audio does not confirm keeps the other stem as its alternative, for a warning."""
    if heard == guess.stem:
        return replace(guess, reason=f"{guess.reason}, and it sounds like the {heard}")
    if heard and correct:
        return ParsedName(heard, reason=f"it sounds like the {heard}", alternative=guess.stem)
    return replace(guess, alternative=VOCALS if guess.stem == ACCOMPANIMENT else ACCOMPANIMENT)
