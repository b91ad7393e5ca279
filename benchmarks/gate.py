"""A seeded simulation of nightly retraining: the search, the best checkpoint and the gate, for a month.

    python benchmarks/gate.py [--months 10000]
    python benchmarks/gate.py --tune    # other constants, on other seeds

No model is trained. A model is its SDR on each clip, less the mean of all models there. That deviation has
three equal parts: one from its settings, which a search's trial shares with the full training, one from the
run, and one from the checkpoint. All months are decided at once with the gate's own functions. The first few
also go through `apply_rules` one night at a time, and must come out the same.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from unittest import mock

import numpy as np

from svs.registry.gate import significance
from svs.registry.gate.result import TrackPair
from svs.registry.gate.rules import apply_rules
from svs.registry.gate.significance import challenge_level, challenge_number, p_values, spends_budget
from svs.settings import Settings

SETTINGS = Settings()
NIGHTS = 30
CLIPS = 3  # of each song
CLIP_CORRELATION = 0.7
SONG_SPREAD_DB = 0.5  # the standard deviation of the difference of two equal models on a song
TRUE_GAIN_DB = 0.5
CLEARLY_WORSE_DB = -1.0
CHECKED_MONTHS = 20
TUNING_SEED = 1
REPORTED_SEED = 2


@dataclass(frozen=True)
class Scenario:
    label: str
    songs: int  # in the validation split
    held_out: int = 0  # of them, kept for the gate alone
    champion_selected: bool = False  # False for an imported champion, or one that was trained on other songs
    trials: int = 4  # of the search
    independent: bool = False  # the champion's luck on the songs is drawn again each night

    @property
    def selected_share(self) -> float:
        return float(not self.held_out and not self.champion_selected)


SCENARIOS = [
    Scenario("20, of which 14 are the gate's own", 20, 14),
    Scenario("The same, if tries were independent", 20, 14, independent=True),
    Scenario("14, which chose both models", 14, champion_selected=True),
    Scenario("14, which chose only the challenger", 14),
    Scenario("The same, after a search of 15 trials", 14, trials=15),
    Scenario("The same, after a search of 60 trials", 14, trials=60),
    Scenario("14, of which 7 are the gate's own", 14, 7),
]


@dataclass(frozen=True)
class Rule:
    level: Callable[[int, float], float]  # of a challenge's number and the selected share
    spends: Callable[[np.ndarray], np.ndarray]  # of p-values


def present_level(challenge: int, selected_share: float) -> float:
    return challenge_level(SETTINGS.gate.level, challenge, selected_share)


def share_of_budget(challenge: int) -> float:
    return present_level(challenge, 0) / significance.HOPELESS_P_VALUE


PRESENT = Rule(present_level, spends_budget)
ALPHA_SPENDING = Rule(lambda n, selected: share_of_budget(n) / (1 + 1.5 * selected), lambda p: p <= 1)
# ADDIS spending with a lambda of 0.25, so that near misses are free too.
FREE_NEAR_MISSES = Rule(
    lambda n, selected: present_level(n, selected) * (1 - 0.25 / significance.HOPELESS_P_VALUE),
    lambda p: (p > 0.25) & spends_budget(p),
)


def deviations(rng: np.random.Generator, months: int, models: int, songs: int) -> np.ndarray:
    """One of the three parts, as `(months, models, songs, clips)`."""
    song_variance = CLIP_CORRELATION + (1 - CLIP_CORRELATION) / CLIPS
    scale = SONG_SPREAD_DB / (2 * 3 * song_variance) ** 0.5
    shared = rng.standard_normal((months, models, songs, 1), np.float32) * CLIP_CORRELATION**0.5
    own = rng.standard_normal((months, models, songs, CLIPS), np.float32) * (1 - CLIP_CORRELATION) ** 0.5
    return (shared + own) * scale


def searched_settings(rng: np.random.Generator, months: int, trials: int, songs: int) -> np.ndarray:
    """The part `(months, 1, songs, clips)` from the settings of the trial with the best mean score.

    A normal sample's mean is independent of the rest of it, so the trials need only their means.
    """
    spread = SONG_SPREAD_DB / (2 * 3 * songs) ** 0.5
    means = rng.normal(0, spread, (months, trials))
    scores = means + rng.normal(0, 2**0.5 * spread, (months, trials))  # the other two parts
    best = means[np.arange(months), scores.argmax(axis=1)]
    part = deviations(rng, months, 1, songs)
    return part - part.mean(axis=(2, 3), keepdims=True) + best.reshape(-1, 1, 1, 1).astype(np.float32)


def trained_models(rng: np.random.Generator, months: int, scenario: Scenario, selected: bool) -> np.ndarray:
    """Scores `(months, songs)` on the gate's songs. If `selected`, those chose settings and checkpoint."""
    songs = scenario.held_out or scenario.songs
    if not selected:
        return rng.normal(0, SONG_SPREAD_DB / 2**0.5, (months, songs))
    run = searched_settings(rng, months, scenario.trials, songs) + deviations(rng, months, 1, songs)
    checkpoints = run + deviations(rng, months, SETTINGS.train.validations, songs)
    medians = np.median(checkpoints.reshape(months, -1, songs * CLIPS), axis=-1)
    return checkpoints[np.arange(months), medians.argmax(axis=1)].mean(axis=-1, dtype=np.float64)


def gains_of_equal_models(scenario: Scenario, months: int, seed: int) -> np.ndarray:
    """What the gate measures, as `(months, nights, songs)`, where no model is truly better than another."""
    rng = np.random.default_rng([seed, SCENARIOS.index(scenario)])
    champions = [
        trained_models(rng, months, scenario, scenario.champion_selected)
        for _ in range(NIGHTS if scenario.independent else 1)
    ]
    challengers = [trained_models(rng, months, scenario, not scenario.held_out) for _ in range(NIGHTS)]
    return np.stack(challengers, axis=1) - np.stack(champions, axis=1)


def passes(rule: Rule, scenario: Scenario, found: np.ndarray) -> np.ndarray:
    """Whether each of the p-values `(months, nights)` passes, if the champion stays the same."""
    levels = np.array([rule.level(n, scenario.selected_share) for n in range(1, NIGHTS + 1)])
    spent = rule.spends(found)
    spent_before = spent.cumsum(axis=1) - spent
    return found <= levels[spent_before]


def passes_night_by_night(scenario: Scenario, month: np.ndarray) -> list[bool]:
    """The whole gate's decisions on gains `(nights, songs)`."""
    challenges: dict[str, bool] = {}
    passed = []
    for night, gains in enumerate(month.tolist()):
        tracks = [
            TrackPair(
                name=str(song),
                challenger={"vocals": gain},
                baseline={"vocals": 0.0},
                chose_challenger=not scenario.held_out,
                chose_baseline=scenario.champion_selected,
            )
            for song, gain in enumerate(gains)
        ]
        number = challenge_number(challenges, str(night))
        figures = apply_rules(SETTINGS.gate, tracks, "vocals", 1, None, challenge=number)
        assert figures.p_value is not None
        challenges[str(night)] = spends_budget(figures.p_value)
        passed.append(figures.passed)
    return passed


def check_against_the_gate(scenario: Scenario, equal: np.ndarray) -> None:
    true_gains = np.random.default_rng(0).normal(0, TRUE_GAIN_DB, (CHECKED_MONTHS, NIGHTS, 1))
    gains = equal[:CHECKED_MONTHS] + true_gains
    expected = [passes_night_by_night(scenario, month) for month in gains]
    assert passes(PRESENT, scenario, p_values(gains)).tolist() == expected


def late_gain(equal: np.ndarray, earlier_db: float, last_db: float) -> np.ndarray:
    """The p-values `(months, nights)` with these true gains on all nights but the last, and on the last."""
    true_gains = np.array([earlier_db] * (NIGHTS - 1) + [last_db])
    return p_values(equal + true_gains[:, None])


def false_promotions(rule: Rule, scenario: Scenario, found: np.ndarray) -> float:
    return float(passes(rule, scenario, found).any(axis=1).mean())


def last_night(rule: Rule, scenario: Scenario, found: np.ndarray) -> float:
    return float(passes(rule, scenario, found)[:, -1].mean())


def print_heading(*headings: str) -> None:
    print(f"\n| {' | '.join(headings)} |\n|---|{'--:|' * (len(headings) - 1)}")


def print_row(label: str, rates: Sequence[float]) -> None:
    print(f"| {label} | {' | '.join(f'{rate:.1%}' for rate in rates)} |", flush=True)


def report(months: int) -> None:
    simulated = {scenario: gains_of_equal_models(scenario, months, REPORTED_SEED) for scenario in SCENARIOS}
    rules = {"The gate": PRESENT, "Every try spends": ALPHA_SPENDING, "Near misses free": FREE_NEAR_MISSES}

    print_heading("An equal model is promoted within the month", *rules)
    for scenario, equal in simulated.items():
        check_against_the_gate(scenario, equal)
        found = p_values(equal)
        print_row(scenario.label, [false_promotions(rule, scenario, found) for rule in rules.values()])

    print_heading(f"{TRUE_GAIN_DB} dB passes", "First night", "After 29 worse", "Then, if every try spends")
    for scenario, equal in simulated.items():
        first = last_night(PRESENT, scenario, p_values(equal[:, :1] + TRUE_GAIN_DB))
        found = late_gain(equal, CLEARLY_WORSE_DB, TRUE_GAIN_DB)
        late = [last_night(rule, scenario, found) for rule in (PRESENT, ALPHA_SPENDING)]
        print_row(scenario.label, [first, *late])

    scenario = SCENARIOS[0]
    earlier_gains = (CLEARLY_WORSE_DB, -0.5, -0.25, 0)
    print_heading("True gain", *(f"After 29 of {earlier:g} dB" for earlier in earlier_gains))
    for gain in (0.25, 0.5, 0.75, 1.0):
        months_of = (late_gain(simulated[scenario], earlier, gain) for earlier in earlier_gains)
        print_row(f"{gain:g} dB", [last_night(PRESENT, scenario, found) for found in months_of])


def tune(months: int) -> None:
    """For each pair of constants and each scenario: false promotions, and the late gain's passes."""
    found = {}
    for scenario in SCENARIOS:
        equal = gains_of_equal_models(scenario, months, TUNING_SEED)
        found[scenario] = p_values(equal), late_gain(equal, CLEARLY_WORSE_DB, TRUE_GAIN_DB)
    print_heading("Hopeless above, divisor", *(scenario.label for scenario in SCENARIOS))
    for hopeless, divisor in product((0.5, 0.6, 0.7, 0.8, 0.9), (2.5, 3, 4, 5, 6)):
        with mock.patch.multiple(significance, HOPELESS_P_VALUE=hopeless, SELECTION_DIVISOR=divisor):
            cells = [
                f"{false_promotions(PRESENT, scenario, equal):.1%}, {last_night(PRESENT, scenario, late):.0%}"
                for scenario, (equal, late) in found.items()
            ]
        print(f"| {hopeless}, {divisor} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--months", type=int, default=10_000)
    parser.add_argument("--tune", action="store_true")
    arguments = parser.parse_args()
    if arguments.tune:
        tune(arguments.months)
    else:
        report(arguments.months)


if __name__ == "__main__":
    main()
