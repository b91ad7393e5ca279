"""BSS Eval v4 by either engine, with a defined result where the definition has none."""

from collections.abc import Sequence

import numpy as np

from svs.audio import Samples
from svs.environment import musdb_for_museval, numpy_for_museval
from svs.evaluation.metrics import fast_bss_eval
from svs.evaluation.metrics.names import BSS_METRICS
from svs.evaluation.metrics.sdr import MAX_DB, is_silent, window_sdr, windowed

SDR = BSS_METRICS.index("SDR")
SIR = BSS_METRICS.index("SIR")


def bss_eval(
    references: Sequence[Samples], estimates: Sequence[Samples], rate: int, engine: str
) -> np.ndarray:
    """`(4, stems, windows)` in the order of `BSS_METRICS`, within ±`MAX_DB`, and NaN where undefined.

    A reference that is silent throughout has no score and is excluded. An estimate that is silent
    throughout has an SDR alone, and its reference still counts as interference in the others.
    """
    scores = np.full((len(BSS_METRICS), len(references), windowed(references[0], rate).shape[-2]), np.nan)
    present = [index for index, reference in enumerate(references) if not is_silent(reference)]
    if not present:
        return scores
    silent_estimates = [index for index in present if is_silent(estimates[index])]
    given = [references[index] if index in silent_estimates else estimates[index] for index in present]
    run = {"museval": museval_bss_eval, "fast": fast_bss_eval.bss_eval}[engine]
    scores[:, present] = run([references[index] for index in present], given, rate)
    for index in silent_estimates:
        skipped = np.isnan(scores[SDR, index])
        scores[:, index] = np.nan
        scores[SDR, index] = np.where(skipped, np.nan, window_sdr(references[index], estimates[index], rate))
    if len(present) == 1:
        scores[SIR] = np.nan  # nothing can interfere
    return scores.clip(-MAX_DB, MAX_DB)


def museval_bss_eval(references: Sequence[Samples], estimates: Sequence[Samples], rate: int) -> np.ndarray:
    with musdb_for_museval(), numpy_for_museval(), np.errstate(divide="ignore"):
        import museval

        sdr, isr, sir, sar = museval.evaluate(
            [reference.T for reference in references], [estimate.T for estimate in estimates], rate, rate
        )
    return np.stack([sdr, sir, sar, isr])
