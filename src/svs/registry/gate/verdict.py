"""Whether a fine-tuned model beats the one that it started from, by the gate's test."""

from collections.abc import Sequence

from svs.evaluation import synthetic_note
from svs.models.provenance import FineTuning
from svs.registry.gate.result import NO_DIFFERENCE_DB, TrackPair, Verdict, worst_first
from svs.registry.gate.rules import describe_gain, group_means, selected_share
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
        cause = "broke down" if tuning.diverged else "improved nothing"
        remedy = "Lower fine_tune.learning_rate" if tuning.diverged else "Train for longer or on more songs"
        summary = (
            f"Fine-tuning {cause}, so the result is the starting model, unchanged. {remedy}, and try again. "
            f"Its validation SDR is {tuning.start_sdr:.2f} dB{note}."
        )
    elif len(gains) < 2:
        summary = (
            "There are too few songs to tell whether the tuned model beats the starting model, "
            "so add songs to the folder named valid. "
            "It takes two unrelated validation songs."
        )
    else:
        level = corrected_for_selection(level, selected_share(scored))
        estimate = paired_test(gains, level)
        better = estimate.p_value <= level
        summary = (
            f"{_headline(better, estimate.gain)} Its {stem} score is {describe_gain(estimate.gain)} the "
            f"starting model's{note} on {len(scored)} validation songs. "
            f'Its worst song is "{worst_first(scored, stem)[0].name}".'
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


def _headline(better: bool, gain: float) -> str:
    if better:
        return "The tuned model beats the starting model, so prefer the tuned one."
    if gain < NO_DIFFERENCE_DB:
        behind = "worse" if gain <= -NO_DIFFERENCE_DB else "no better"
        return f"The tuned model does {behind} than the starting model, so keep the starting one."
    return "The tuned model's lead over the starting model could be luck, so test it on more songs."
