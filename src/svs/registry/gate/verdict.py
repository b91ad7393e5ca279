"""Whether a fine-tuned model beats the one that it started from, by the gate's test."""

from collections.abc import Sequence

from svs.evaluation import synthetic_note
from svs.models.provenance import FineTuning
from svs.registry.gate.result import TrackPair, Verdict
from svs.registry.gate.rules import group_means, selected_share
from svs.registry.gate.significance import corrected_for_selection, paired_test


def judge_fine_tuning(
    tuning: FineTuning, tracks: Sequence[TrackPair], stem: str, level: float, synthetic: bool
) -> Verdict:
    """`tracks` have the tuned model as the challenger, and the starting model as the baseline."""
    scored = [track for track in tracks if track.gain(stem) is not None]
    note = synthetic_note(synthetic)
    gains = [tuned - start for tuned, start in group_means(scored, stem)]
    better = False
    estimate = None
    if not tuning.best_step:
        summary = (
            f"Fine-tuning {'diverged' if tuning.diverged else 'improved nothing'}, so the result is the "
            f"starting model, with a validation SDR of {tuning.start_sdr:.2f} dB{note}."
        )
    elif len(gains) < 2:
        summary = (
            "The tuned model is not shown to beat the starting model. Too few songs can test that: "
            "it takes two unrelated validation songs."
        )
    else:
        level = corrected_for_selection(level, selected_share(scored))
        estimate = paired_test(gains, level)
        better = estimate.p_value <= level
        summary = (
            f"The tuned model {'beats' if better else 'is not shown to beat'} the starting model. Its {stem} "
            f"SDR changes by {estimate.gain:+.2f} dB{note} over {len(scored)} validation songs, with a "
            f"confidence interval of {estimate.low:+.2f} to {estimate.high:+.2f} dB."
        )
    return Verdict(
        better=better,
        summary=summary,
        stem=stem,
        songs=len(scored),
        gain_db=estimate.gain if estimate else None,
        p_value=estimate.p_value if estimate else None,
        **tuning.model_dump(),
    )
