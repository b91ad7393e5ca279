"""Warnings about songs that share audio without being exact copies."""

from collections import defaultdict
from collections.abc import Sequence

from svs.data.corpus import Split
from svs.data.ingest.decoded_cache import DecodedSong
from svs.data.ingest.fingerprints import find_matches

SAME_OFFSET_SECONDS = 0.1
SAME_LENGTH = 0.8  # the least ratio of two lengths at which a song in one split repeats the other


def shared_audio_warnings(songs: Sequence[tuple[str, Split, DecodedSong]]) -> dict[int, str]:
    """A warning for each song, by its index, that repeats an earlier one. Songs are `(label, split, audio)`.

    Within a split, only a whole song counts: clips of one song, or two singers over one backing track, are
    ordinary there. Across splits, any shared stem or excerpt makes the scores too good.
    """
    stems = [(index, stem) for index, (*_, song) in enumerate(songs) for stem in song.fingerprints]
    shared: dict[tuple[int, int], dict[str, float]] = defaultdict(dict)
    for match in find_matches([songs[index][2].fingerprints[stem] for index, stem in stems]):
        (earlier, _) = stems[match.first]
        (later, stem) = stems[match.second]
        if earlier != later:
            shared[later, earlier][stem] = match.offset

    warnings: dict[int, str] = {}
    for later, earlier in sorted(shared):
        (_, split, song) = songs[later]
        (label, other_split, other) = songs[earlier]
        offsets = shared[later, earlier]
        offset = max(offsets.values(), key=abs)
        is_shifted = abs(offset) > SAME_OFFSET_SECONDS
        shift = f", {abs(offset):.1f} s {'later' if offset > 0 else 'earlier'}" if is_shifted else ""
        is_whole = len(offsets) == len(song.fingerprints) == len(other.fingerprints)
        shorter, longer = sorted([song.seconds, other.seconds])
        if is_whole and (split != other_split or shorter >= SAME_LENGTH * longer):
            warnings.setdefault(later, f"it seems to be the same audio as {label}{shift}: remove one if so")
        elif split != other_split:
            what = " and ".join(offsets)
            warnings.setdefault(later, f"it seems to share its {what} with {label}: keep both in one split")
    return warnings
