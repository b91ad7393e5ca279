"""A seeded simulation of nightly retraining: the search, the best checkpoint and the gate, for a month.

    python benchmarks/gate.py [--months 2000]

No model is trained. A model is its SDR on each clip, less the mean of all models there. That deviation has
three equal parts: one from its settings, which a search's trial shares with the full training, one from the
run, and one from the checkpoint. The decisions are those of `apply_rules`, which the gate itself calls.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from svs.registry.gate.result import TrackPair
from svs.registry.gate.rules import apply_rules
from svs.settings import Settings

SETTINGS = Settings()
NIGHTS = 30
CLIPS = 3  # of each song
CLIP_CORRELATION = 0.7
SONG_SPREAD_DB = 0.5  # the standard deviation of the difference of two equal models on a song
SIGN_PATTERNS = 2000


@dataclass(frozen=True)
class Scenario:
    label: str
    songs: int  # in the validation split
    held_out: int = 0  # of them, kept for the gate alone
    champion_selected: bool = True  # False for an imported champion, or one that was trained on other songs
    trials: int = 4  # of the search


# The challenger's and the champion's scores are `(songs, clips)`.
Rule = Callable[[Scenario, np.ndarray, np.ndarray, int], bool]

SCENARIOS = [
    Scenario("20 songs, 14 of them kept for the gate; imported champion", 20, 14, champion_selected=False),
    Scenario("14 songs, which chose both models", 14),
    Scenario("14 songs, which chose only the challenger", 14, champion_selected=False),
    Scenario("The same, after a search of 15 trials", 14, champion_selected=False, trials=15),
    Scenario("14 songs, 7 of them kept for the gate; imported champion", 14, 7, champion_selected=False),
]


def deviations(rng: np.random.Generator, models: int, songs: int) -> np.ndarray:
    """One of the three parts, as `(models, songs, clips)`."""
    shared = rng.normal(0, np.sqrt(CLIP_CORRELATION), (models, songs, 1))
    own = rng.normal(0, np.sqrt(1 - CLIP_CORRELATION), (models, songs, CLIPS))
    song_variance = CLIP_CORRELATION + (1 - CLIP_CORRELATION) / CLIPS
    return (shared + own) * SONG_SPREAD_DB / np.sqrt(2 * 3 * song_variance)


def trained_model(rng: np.random.Generator, scenario: Scenario, selecting: int) -> np.ndarray:
    """`(songs, clips)` of the best checkpoint of the best settings, chosen on the first `selecting` songs."""

    def best(candidates: np.ndarray) -> int:
        return int(np.median(candidates[:, :selecting], axis=(1, 2)).argmax()) if selecting else 0

    trials, songs = scenario.trials, scenario.songs
    settings = deviations(rng, trials, songs)
    winner = settings[best(settings + np.sqrt(2) * deviations(rng, trials, songs))]
    checkpoints = winner + deviations(rng, 1, songs) + deviations(rng, SETTINGS.train.validations, songs)
    return checkpoints[best(checkpoints)]


def present_rule(scenario: Scenario, challenger: np.ndarray, champion: np.ndarray, night: int) -> bool:
    first, shared = scenario.songs - (scenario.held_out or scenario.songs), not scenario.held_out
    tracks = [
        TrackPair(
            name=f"{song} {clip}",
            group=str(song),
            challenger={"vocals": ours},
            baseline={"vocals": theirs},
            chose_challenger=shared,
            chose_baseline=shared and scenario.champion_selected,
        )
        for song, rows in enumerate(zip(challenger[first:].tolist(), champion[first:].tolist(), strict=True))
        for clip, (ours, theirs) in enumerate(zip(*rows, strict=True))
    ]
    return apply_rules(SETTINGS.gate, tracks, "vocals", 1, None, challenge=night).passed


@cache
def sign_patterns(clips: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 2, (SIGN_PATTERNS, clips)).astype(np.float64)


def released_rule(scenario: Scenario, challenger: np.ndarray, champion: np.ndarray, night: int) -> bool:
    """The first release: a sign-flip test of all validation clips, at the whole level every night."""
    gains = (challenger - champion).ravel()
    return bool(np.mean(sign_patterns(len(gains)) @ gains <= 0) <= SETTINGS.gate.level)


def pass_rate(rule: Rule, scenario: Scenario, gain: float, nights: range, runs: int) -> float:
    """The share of runs in which a challenger that is `gain` dB better passes on one of `nights`."""
    selecting = scenario.songs - (scenario.held_out if rule is present_rule else 0)
    passed = 0
    for run in range(runs):
        rng = np.random.default_rng([nights.start, run])
        champion = trained_model(rng, scenario, selecting if scenario.champion_selected else 0)
        passed += any(
            rule(scenario, trained_model(rng, scenario, selecting) + gain, champion, night)
            for night in nights
        )
    return passed / runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--months", type=int, default=2000)
    runs = parser.parse_args().months

    print("| Validation songs | Equal, in a month: released | now | 0.5 dB, first night: released | now |")
    print("|---|---:|---:|---:|---:|")
    for scenario in SCENARIOS:
        rates = [
            pass_rate(rule, scenario, gain, nights, runs)
            for gain, nights in ((0, range(1, NIGHTS + 1)), (0.5, range(1, 2)))
            for rule in (released_rule, present_rule)
        ]
        print(f"| {scenario.label} | {' | '.join(f'{rate:.1%}' for rate in rates)} |", flush=True)

    nights = (1, 2, 10, NIGHTS)
    print(f"\n| True gain | {' | '.join(f'Challenge {night}' for night in nights)} |")
    print("|---|" + "---:|" * len(nights))
    for gain in (0.25, 0.5, 0.75, 1.0):
        rates = [pass_rate(present_rule, SCENARIOS[0], gain, range(n, n + 1), runs) for n in nights]
        print(f"| {gain:g} dB | {' | '.join(f'{rate:.0%}' for rate in rates)} |", flush=True)


if __name__ == "__main__":
    main()
