"""The gate's rules: scores in, checks out. Nothing here runs a model or touches the registry."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean, median

from svs.evaluation.metrics.chosen import ChosenMetric
from svs.registry.gate.result import (
    NO_DIFFERENCE_DB,
    Check,
    GateResult,
    Leak,
    StemResult,
    TrackPair,
    past_margin,
)
from svs.registry.gate.significance import (
    GainEstimate,
    challenge_level,
    paired_test,
    spends_budget,
    trimmed_count,
    untrimmed_indices,
)
from svs.settings.schema import GateSettings

AUTO_TIME_BUDGET = 5.0  # seconds of work for a second of audio, on a GPU


def apply_rules(
    gate: GateSettings,
    tracks: Sequence[TrackPair],
    lead: str,
    champion: int | None,
    real_time_factor: float | None,
    synthetic: bool = False,
    *,
    challenge: int = 1,
    device: str = "cpu",
    metrics: Sequence[ChosenMetric] = (),
) -> GateResult:
    """Compare the challenger with `champion`, or against the best-scaled mixture if there is none.

    `challenge` is its `challenge_number`, and `device` the kind that it was timed on.
    `metrics` are those of `gate.metric_margins`, in its order.
    """
    baseline = f"version {champion}" if champion else "the unseparated mixture"
    kind = "synthetic validation" if synthetic else "validation"
    compared = list(tracks[0].baseline) if tracks else []
    stems = _stem_results(tracks, compared)
    scored = _scored(tracks, lead)
    means = group_means(tracks, lead)
    groups = len(means)
    checks = [_enough_groups(gate, len(scored), groups, lead, kind)]
    notes = []
    tested: dict[str, object] = {}
    held = {}
    if checks[0].passed:
        # While there is no champion, a false promotion would displace nothing, so every try gets the level.
        level = challenge_level(gate.level, challenge, selected_share(scored)) if champion else gate.level
        estimate = paired_test([ours - theirs for ours, theirs in means], level)
        finding = (
            f"Its {lead} score is {describe_gain(estimate.gain)} that of {baseline} "
            f"on {len(scored)} {kind} songs"
        )
        passed, verdict = _judge_gain(gate, champion, challenge, level, estimate)
        detail = f"{finding}{verdict}."
        checks += [Check(name="gain", passed=passed, detail=detail), _margin(gate, stems)]
        if champion:  # the mixture lacks little of any stem, so no first model could match its fullness
            for metric, margin in zip(metrics, gate.metric_margins.values(), strict=True):
                pairs = [track.in_metric(metric.key) for track in tracks]
                held[metric.key] = _stem_results(pairs, compared)
                checks.append(_metric_margin(metric, margin, pairs, held[metric.key], baseline))
        notes += _selection_notes(scored, champion)
        if champion and not spends_budget(estimate.p_value):
            notes.append("This try does not raise the bar for later ones.")
        tested = {
            "test": "trimmed-t" if trimmed_count(groups) else "t",
            "p_value": estimate.p_value,
            "level": level,
            "gain_low_db": estimate.low,
            "gain_high_db": estimate.high,
            "challenge": challenge if champion else None,
        }
    leak = _leak(tracks)
    if leak:
        notes.append(_describe_leak(leak, lead))
    budget = time_budget(gate, device)
    if budget and real_time_factor is not None:
        checks.append(_time(budget, real_time_factor, device))
    elif gate.time_budget == "auto" and real_time_factor and real_time_factor > AUTO_TIME_BUDGET:
        notes.append(
            f"On this CPU it takes {real_time_factor:.3g} s for a second of audio, so serve it on a GPU. "
            "To refuse such models, set gate.time_budget to a number."
        )
    absent_stems = [stem for stem in compared if stem not in (*stems, lead)]
    if absent_stems:
        notes.append(f"Not compared, as no song has them: {', '.join(absent_stems)}.")
    return GateResult.model_validate(
        {
            "checks": checks,
            "thresholds": gate.model_copy(update={"time_budget": budget}),
            "synthetic": synthetic,
            "tracks": list(tracks),
            "groups": groups,
            "stems": stems,
            "metrics": held,
            "lead_stem": lead,
            "gain_db": stems[lead].gain if groups else None,
            "leak": leak,
            "real_time_factor": real_time_factor,
            "notes": notes,
            **tested,
        }
    )


def describe_gain(gain: float) -> str:
    """Such as "0.42 dB worse than". "Below" would read as too quiet."""
    if abs(gain) < NO_DIFFERENCE_DB:
        return "the same as"
    return f"{abs(gain):.2f} dB {'worse' if gain < 0 else 'better'} than"


def group_means(tracks: Sequence[TrackPair], stem: str) -> list[tuple[float, float]]:
    """The challenger's and the baseline's mean SDR in each group that has a score for `stem`."""
    groups = defaultdict(list)
    for track in tracks:
        ours = track.challenger.get(stem)
        theirs = track.baseline.get(stem)
        if ours is not None and theirs is not None:
            groups[track.group or track.name].append((ours, theirs))
    return [_means(pairs) for pairs in groups.values()]


def _means(pairs: Sequence[tuple[float, float]]) -> tuple[float, float]:
    ours, theirs = zip(*pairs, strict=True)
    return fmean(ours), fmean(theirs)


def _scored(tracks: Sequence[TrackPair], stem: str) -> list[TrackPair]:
    return [track for track in tracks if track.gain(stem) is not None]


def _stem_results(tracks: Sequence[TrackPair], stems: Sequence[str]) -> dict[str, StemResult]:
    """Of those `stems` that have a score."""
    means = {stem: group_means(tracks, stem) for stem in stems}
    return {stem: _stem_result(found, len(_scored(tracks, stem))) for stem, found in means.items() if found}


def _stem_result(means: list[tuple[float, float]], tracks: int) -> StemResult:
    kept = untrimmed_indices([ours - theirs for ours, theirs in means])
    ours, theirs = _means([means[index] for index in kept])
    return StemResult(tracks=tracks, challenger=ours, baseline=theirs, gain=ours - theirs)


def _leak(tracks: Sequence[TrackPair]) -> Leak | None:
    ours = [track.challenger_leak_db for track in tracks if track.challenger_leak_db is not None]
    theirs = [track.baseline_leak_db for track in tracks if track.baseline_leak_db is not None]
    if not ours:
        return None
    return Leak(tracks=len(ours), challenger=median(ours), baseline=median(theirs) if theirs else None)


def _describe_leak(leak: Leak, lead: str) -> str:
    theirs = "" if leak.baseline is None else f" (the champion's: {leak.baseline:.1f} dB)"
    return (
        f"On {leak.tracks} song{'s' * (leak.tracks > 1)} without {lead}, its leak into that stem is "
        f"{leak.challenger:.1f} dB relative to the mixture{theirs}."
    )


def selected_share(tracks: Sequence[TrackPair]) -> float:
    """A track that chose both models flatters both, so only one that chose the challenger alone counts.

    So does one that an ensemble's weights were fitted on, since that flatters it beyond any member.
    """
    alone = [t.fitted_challenger or (t.chose_challenger and not t.chose_baseline) for t in tracks]
    return sum(alone) / len(tracks)


def _selection_notes(tracks: Sequence[TrackPair], champion: int | None) -> list[str]:
    count = sum(track.chose_challenger for track in tracks)
    if not count:
        return []
    note = f"Its training was validated on {count} of these songs, which can flatter it."
    fitted = sum(track.fitted_challenger for track in tracks)
    if fitted:
        note = f"Its ensemble weights were fitted on {fitted} of these songs, which can flatter it."
    if champion and selected_share(tracks):
        note += " The bar was raised to allow for that; data.gate_groups keeps songs for the gate."
    elif champion:
        note += " So was the champion's, which evens that out."
    return [note]


def _in_groups(tracks: int, groups: int) -> str:
    return "" if groups == tracks else f" in {groups} group{'s' * (groups != 1)}"


def _enough_groups(gate: GateSettings, tracks: int, groups: int, lead: str, kind: str) -> Check:
    enough = tracks >= gate.min_tracks and groups >= 2
    detail = (
        f"Usable {kind} songs with {lead}: {tracks}{_in_groups(tracks, groups)}, "
        f"and gate.min_tracks is {gate.min_tracks}."
    )
    if tracks < gate.min_tracks:
        detail += " Add songs to valid."
    elif not enough:
        detail += " The test needs two groups: add other songs to valid, or change data.group_by."
    return Check(name="tracks", passed=enough, detail=detail)


def _judge_gain(
    gate: GateSettings, champion: int | None, challenge: int, level: float, found: GainEstimate
) -> tuple[bool, str]:
    """Whether the gain passes, and the end of the sentence that states it."""
    setting, needed = ("min_gain_db", gate.min_gain_db) if champion else ("first_gain_db", gate.first_gain_db)
    if found.gain <= 0:
        return False, ""
    if found.gain < needed:
        return False, f", short of the {needed:g} dB of gate.{setting}"
    if found.p_value <= level:
        return True, ", which is too much to be chance"
    verdict = f", which could be luck. It would take a gain of {found.gain - found.low:.2f} dB, or more songs"
    if champion and challenge > 1:
        verdict += ". Each close try raises that bar, until there is a new champion"
    return False, verdict


def _margin(gate: GateSettings, stems: dict[str, StemResult]) -> Check:
    worse = [f"{stem} by {-stems[stem].gain:.2f} dB" for stem in past_margin(stems, gate)]
    margin = f"the {gate.stem_margin_db:g} dB of gate.stem_margin_db"
    if worse:
        detail = f"It is worse by more than {margin}: {', '.join(worse)}."
        return Check(name="margin", passed=False, detail=detail)
    return Check(name="margin", passed=True, detail=f"No stem is worse by more than {margin}.")


def _metric_margin(
    metric: ChosenMetric,
    margin: float,
    tracks: Sequence[TrackPair],
    stems: dict[str, StemResult],
    baseline: str,
) -> Check:
    """`tracks` and `stems` hold the metric's scores. A margin that cannot be checked is not met."""
    setting = f"gate.metric_margins.{metric.name}"
    unscored = [
        track.name
        for track in tracks
        if any(score is not None and track.gain(stem) is None for stem, score in track.baseline.items())
    ]
    losses = {stem: -each.gain if metric.higher_is_better else each.gain for stem, each in stems.items()}
    worse = [
        f"{loss:.3g} in {stem} ({stems[stem].challenger:.4g} against {stems[stem].baseline:.4g})"
        for stem, loss in losses.items()
        if loss > margin
    ]
    if unscored:
        detail = f"It has no {metric.key} score on {unscored[0]}, unlike {baseline}, so {setting} is not met."
    elif not stems:
        detail = f"No song has a {metric.key} score, so {setting} cannot be met. Remove it, or add songs."
    elif worse:
        detail = (
            f"Its {metric.key} score is worse than that of {baseline} by {' and by '.join(worse)}, "
            f"and {setting} allows {margin:g}."
        )
    else:
        detail = f"No stem is worse than that of {baseline} by more than the {margin:g} of {setting}."
    return Check(name="metric", passed=bool(stems) and not (unscored or worse), detail=detail)


def time_budget(gate: GateSettings, device: str) -> float | None:
    """A time on the gate's CPU says little of a server's GPU, so by default it refuses nothing."""
    if gate.time_budget == "auto":
        return None if device == "cpu" else AUTO_TIME_BUDGET
    return gate.time_budget


def _time(budget: float, factor: float, device: str) -> Check:
    within = factor <= budget
    detail = (
        f"It takes {factor:.3g} s for a second of audio on this {'CPU' if device == 'cpu' else 'GPU'}, "
        f"{'within' if within else 'over'} the {budget:g} s of gate.time_budget."
    )
    if not within and device == "cpu":
        detail += " If it will be served on a GPU, run the gate on one, or set gate.time_budget to auto."
    return Check(name="time", passed=within, detail=detail)
