"""The names of the engines and the metrics, and how each metric is aggregated over tracks."""

from collections.abc import Sequence

from svs.evaluation import StemScores as StemScores
from svs.evaluation.metrics.sdr import median_of

BSS_METRICS = ("SDR", "SIR", "SAR", "ISR")
GNSDR = "GNSDR"
SI_SNR = "SI-SNR"
STOI = "STOI"

# Each engine's peak memory, in bytes per sample, channel and stem.
ENGINES = {"museval": 150, "fast": 25}


def aggregate_tracks(tracks: Sequence[StemScores], seconds: Sequence[float]) -> StemScores:
    """The median over the tracks that have a score; for GNSDR, their mean weighted by length."""

    def summary(stem: str, metric: str) -> float | None:
        scores = [track[stem][metric] for track in tracks]
        if metric != GNSDR:
            return median_of(scores)
        pairs = [(score, weight) for score, weight in zip(scores, seconds, strict=True) if score is not None]
        return sum(s * w for s, w in pairs) / sum(w for _, w in pairs) if pairs else None

    return {stem: {metric: summary(stem, metric) for metric in row} for stem, row in tracks[0].items()}
