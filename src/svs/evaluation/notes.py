"""Caveats to an evaluation's scores."""

from collections.abc import Iterator, Sequence

from svs.data.corpus import Song, Split
from svs.evaluation.track_scores import Scored
from svs.models.provenance import Provenance


def notes_on(
    songs: Sequence[Song],
    asked: Split | None,
    estimated: Sequence[str],
    results: Sequence[Scored],
    provenance: Provenance | None,
) -> Iterator[str]:
    if asked is None and songs[0].split != "test":
        yield f"The data has no test tracks, so its {songs[0].split} tracks are scored."
    if unscored := [stem for stem in estimated if stem not in results[0].scores]:
        yield f"Not scored, because the data has no such stem: {', '.join(unscored)}."
    if provenance and (seen := sum(song.digest in provenance.trained_on for song in songs)):
        yield f"The model was trained on {seen} of these {len(songs)} tracks, which flatters it."
    if excused := sum(scored.excused for scored in results):
        yield (
            f"BSS Eval leaves out {excused} one-second window(s) in which an estimate is silent though its "
            "reference is not, which flatters SDR, SIR, SAR and ISR. GNSDR and SI-SNR count them."
        )
