"""Whether a fine-tuned model beats the one that it started from."""

from statistics import fmean

from svs.data.stems import primary_stem
from svs.evaluation import synthetic_note
from svs.models.provenance import FineTuning, Provenance
from svs.settings import StrictModel


class Verdict(StrictModel):
    better: bool
    summary: str
    stem: str
    songs: int  # the validation songs on which both models have a score
    gain_db: float | None  # the mean over those songs
    p_value: float | None
    start_digest: str
    start_sdr: float
    tuned_sdr: float | None
    best_step: int
    diverged: str | None


def compare_with_start(tuning: FineTuning, stem: str, level: float) -> tuple[list[float], float | None]:
    """Each validation song's gain in dB, and the one-sided p-value of a gain. None for under two songs."""
    from svs.registry.gate.significance import paired_test  # SciPy is slow to import

    pairs = [(sdrs[stem], tuning.start_songs[song][stem]) for song, sdrs in tuning.tuned_songs.items()]
    gains = [tuned - start for tuned, start in pairs if tuned is not None and start is not None]
    return gains, paired_test(gains, level)[1] if len(gains) > 1 else None


def fine_tuning_verdict(provenance: Provenance, stems: list[str], level: float) -> Verdict | None:
    """For a model with this provenance and these stems. None if it was not fine-tuned."""
    if (tuning := provenance.fine_tuning) is None:
        return None
    stem, note = primary_stem(stems), synthetic_note(provenance.synthetic)
    gains, p_value = compare_with_start(tuning, stem, level)
    gain, better = fmean(gains) if gains else None, p_value is not None and p_value <= level
    if not tuning.best_step:
        summary = (
            f"Fine-tuning {'diverged' if tuning.diverged else 'improved nothing'}, so the result is the "
            f"starting model, with a validation SDR of {tuning.start_sdr:.2f} dB{note}."
        )
    else:
        test = (
            "Too few songs have a score to test that."
            if p_value is None
            else f"Its {stem} SDR changes by {gain:+.2f} dB over {len(gains)} songs (p = {p_value:.2g})."
        )
        summary = (
            f"The tuned model {'beats' if better else 'is not shown to beat'} the starting model: "
            f"validation SDR {provenance.valid_sdr:.2f} dB against {tuning.start_sdr:.2f} dB{note}. {test}"
        )
    return Verdict(
        better=better,
        summary=summary,
        stem=stem,
        songs=len(gains),
        gain_db=gain,
        p_value=p_value,
        tuned_sdr=provenance.valid_sdr,
        **tuning.model_dump(include={"start_digest", "start_sdr", "best_step", "diverged"}),
    )
