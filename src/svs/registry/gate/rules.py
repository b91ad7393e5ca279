"""The gate's rules: scores in, checks out. Nothing here runs a model or touches the registry."""

from collections.abc import Sequence
from statistics import fmean

from svs.registry.gate.result import Check, GateResult, StemResult, TrackPair
from svs.registry.gate.significance import paired_test
from svs.settings.schema import GateSettings


def apply_rules(
    gate: GateSettings,
    tracks: Sequence[TrackPair],
    lead: str,
    champion: int | None,
    real_time_factor: float | None,
    synthetic: bool = False,
) -> GateResult:
    """Compare the challenger with `champion`, or against the best-scaled mixture if there is none."""
    baseline = f"version {champion}" if champion else "the best-scaled mixture"
    kind = "synthetic validation" if synthetic else "validation"
    compared = list(tracks[0].baseline) if tracks else []
    pairs = {stem: found for stem in compared if (found := _pairs(tracks, stem))}
    stems = {stem: _means(found) for stem, found in pairs.items()}
    gains = [challenger_sdr - baseline_sdr for challenger_sdr, baseline_sdr in pairs.get(lead, [])]
    checks = [_enough_tracks(gate, len(gains), lead, kind)]
    test = p_value = None
    if checks[0].passed:
        test, p_value = paired_test(gains, gate.level)
        gain = stems[lead].gain
        finding = (
            f"Its {lead} SDR is {abs(gain):.2f} dB {'below' if gain < 0 else 'above'} that of {baseline} "
            f"on {len(gains)} {kind} tracks"
        )
        checks += [_gain(gate, champion is None, gain, p_value, finding), _margin(gate, stems, baseline)]
    if gate.time_budget and real_time_factor is not None:
        checks.append(_time(gate.time_budget, real_time_factor))
    absent_stems = [stem for stem in compared if stem not in (*stems, lead)]
    return GateResult(
        checks=checks,
        thresholds=gate,
        synthetic=synthetic,
        tracks=list(tracks),
        stems=stems,
        lead_stem=lead,
        gain_db=stems[lead].gain if gains else None,
        test=test,
        p_value=p_value,
        real_time_factor=real_time_factor,
        notes=[f"Not compared, as no track has them: {', '.join(absent_stems)}."] if absent_stems else [],
    )


def _pairs(tracks: Sequence[TrackPair], stem: str) -> list[tuple[float, float]]:
    scores = [(track.challenger.get(stem), track.baseline.get(stem)) for track in tracks]
    return [
        (challenger_sdr, baseline_sdr)
        for challenger_sdr, baseline_sdr in scores
        if challenger_sdr is not None and baseline_sdr is not None
    ]


def _means(pairs: list[tuple[float, float]]) -> StemResult:
    challenger_sdr, baseline_sdr = (fmean(side) for side in zip(*pairs, strict=True))
    return StemResult(
        tracks=len(pairs),
        challenger=challenger_sdr,
        baseline=baseline_sdr,
        gain=challenger_sdr - baseline_sdr,
    )


def _enough_tracks(gate: GateSettings, count: int, lead: str, kind: str) -> Check:
    enough = count >= gate.min_tracks
    detail = f"Usable {kind} tracks with {lead}: {count}, and gate.min_tracks is {gate.min_tracks}."
    return Check(name="tracks", passed=enough, detail=detail + ("" if enough else " Add songs to valid."))


def _gain(gate: GateSettings, first: bool, gain: float, p_value: float, finding: str) -> Check:
    setting, needed = ("first_gain_db", gate.first_gain_db) if first else ("min_gain_db", gate.min_gain_db)
    if gain <= 0:
        ending = ""
    elif gain < needed:
        ending = f", short of the {needed:g} dB of gate.{setting}"
    elif p_value > gate.level:
        ending = f", which could be luck (p = {p_value:.2g}, and gate.level is {gate.level:g})"
        ending += ". More validation tracks would tell"
    else:
        return Check(name="gain", passed=True, detail=f"{finding} (p = {p_value:.2g}).")
    return Check(name="gain", passed=False, detail=f"{finding}{ending}.")


def _margin(gate: GateSettings, stems: dict[str, StemResult], baseline: str) -> Check:
    worse = [f"{stem} by {-s.gain:.2f} dB" for stem, s in stems.items() if s.gain < -gate.stem_margin_db]
    margin = f"the {gate.stem_margin_db:g} dB of gate.stem_margin_db"
    if worse:
        return Check(name="margin", passed=False, detail=f"It loses more than {margin}: {', '.join(worse)}.")
    return Check(name="margin", passed=True, detail=f"No stem is below {baseline} by more than {margin}.")


def _time(budget: float, factor: float) -> Check:
    within = factor <= budget
    detail = (
        f"It takes {factor:.2g} s for a second of audio, "
        f"{'within' if within else 'over'} the {budget:g} s of gate.time_budget."
    )
    return Check(name="time", passed=within, detail=detail)
