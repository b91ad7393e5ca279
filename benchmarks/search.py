"""The search beside its peers, replayed on recorded curves: `python benchmarks/search.py [--peers]`.

Regret is the best final score, less that of the pick. The search was tuned on 30 of the configurations, and
is reported on the other 20. Each peer gets the trial length that is best in hindsight, for each budget anew.
`--fit` prints the forecast's prior.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from statistics import fmean, variance

import numpy as np
import search_replay as replay
from record_curves import CURVES, EIGHTH, EIGHTHS, SCORED_BY, SCORINGS, is_for_tuning, point_of, read_table
from scipy import optimize, stats
from search_replay import Curves, mean_sdr, read_curves

from svs.environment import configure_process
from svs.search.forecast import PRIOR, Forecast, Prior, Score
from svs.search.space import Point, SearchSpace
from svs.search.worker import evenly_spaced
from svs.settings import Settings

TRAININGS = [0.5, 1, 2, 4]  # the budgets, in full trainings
RANDOM_ORDERS = 1000

Contender = Callable[[Curves, int, Sequence[float]], list[Point]]


def regrets(contender: Contender, seeds: list[Curves], runs: int) -> np.ndarray:
    """`(seeds, runs, budgets)`, in dB."""
    found = []
    for table in seeds:
        budgets = [count * table.full_seconds for count in TRAININGS]
        found.append([[*map(table.regret, contender(table, run, budgets))] for run in range(runs)])
    return np.array(found)


def in_hindsight(peer: Callable, rungs: range, seeds: list[Curves], runs: int) -> np.ndarray:
    """As `regrets`, with the best of `rungs` at each budget."""
    each = np.array([regrets(partial(peer, rung=rung), seeds, runs) for rung in rungs])
    return np.choose(each.mean(axis=(1, 2)).argmin(axis=0), each)


def fit_prior() -> Prior:
    """By maximum likelihood, with no trial expected to lead."""
    table = read_curves(CURVES, is_for_tuning)[0]
    points = table.points()
    distances = SearchSpace.read(replay.settings_for(table, 0)).distances(points)
    rungs = range(table.first_rung + 1)
    scores = [Score(i, rung, table.at(point, rung).sdr) for i, point in enumerate(points) for rung in rungs]

    def misfit(logarithms: np.ndarray) -> float:
        return -Forecast(distances, np.zeros(len(points)), scores, Prior(*np.exp(logarithms))).log_likelihood

    return Prior(*np.exp(optimize.minimize(misfit, np.zeros(5)).x).round(2).tolist())


def correlation(early: Sequence[Sequence[float]], finals: Sequence[float]) -> str:
    """Spearman's, as a mean over the seeds of `early`. Its interval is from resampling the configurations."""

    def mean_over_seeds(rows: np.ndarray) -> float:
        ranks = stats.rankdata(np.array([finals, *early])[:, rows], axis=1)
        return np.corrcoef(ranks)[0, 1:].mean()

    count = len(finals)
    resampled = [
        mean_over_seeds(rows) for rows in np.random.default_rng(0).integers(count, size=(1000, count))
    ]
    low, high = np.nanquantile(resampled, [0.025, 0.975])
    return f"{mean_over_seeds(np.arange(count)):.2f} ({low:.2f} to {high:.2f})"


def describe_scorings() -> None:
    table = read_curves(CURVES)[0]
    for scoring in SCORED_BY:
        rows = [row for row in read_table(SCORINGS) if row["scoring"] == scoring]
        found = correlation([[*map(mean_sdr, rows)]], [table.finals[point_of(row)] for row in rows])
        seconds = fmean(float(row["scoring_seconds"]) for row in rows)
        print(f"An eighth of {len(rows)} trainings, by {scoring}: {found}, for {seconds:.1f} s a score.")


def describe(seeds: list[Curves]) -> None:
    points = seeds[0].points()
    finals = [seeds[0].finals[replay.key_of(point)] for point in points]
    print(f"\n{len(points)} configurations end between {min(finals):.2f} and {max(finals):.2f} dB.")
    print(f"Whole seeds: {len(seeds)}. A training takes {seeds[0].full_seconds:.0f} s.")
    by_seed = defaultdict(list)
    for row in read_table(CURVES):
        if row["rung"] == "0":
            by_seed[point_of(row)].append(mean_sdr(row))
    variances = [variance(scores) for scores in by_seed.values() if len(scores) > 1]
    print(f"Between seeds, {len(variances)} final scores deviate by {fmean(variances) ** 0.5:.2f} dB.")
    for rung in range(EIGHTH + 1, 0, -1):
        early = [[table.at(point, rung).sdr for point in points] for table in seeds]
        print(f"Rank correlation after 1/{2**rung}: {correlation(early, finals)}")


def describe_eighths(table: Curves) -> None:
    """Other seeds than those of the final scores, on the songs of a search by default, and on all."""
    rows = read_table(EIGHTHS)
    songs = {(row["seed"], point_of(row)): np.array(row["sdr"].split(), dtype=float) for row in rows}
    seeds = [
        seed
        for seed in sorted({row["seed"] for row in rows})
        if all((seed, key) in songs for key in table.finals)
    ]
    every = list(range(len(rows[0]["sdr"].split())))
    for chosen in (evenly_spaced(every, Settings().search.valid_tracks), every):
        for summary in (np.median, np.mean):
            early = [[summary(songs[seed, key][chosen]) for key in table.finals] for seed in seeds]
            found = correlation(early, list(table.finals.values()))
            print(f"1/8 of {len(seeds)} more seeds, {summary.__name__} of {len(chosen)} songs: {found}")


def compare(seeds: list[Curves], peers: bool) -> None:
    runs = len(seeds[0].pauses)  # each point is the user's own once
    first = seeds[0].first_rung
    short = in_hindsight(replay.at_random, range(first + 1), seeds, RANDOM_ORDERS)
    results = {
        "Random whole trainings": regrets(partial(replay.at_random, rung=0), seeds, RANDOM_ORDERS),
        "Random short trials": short,
    }
    if peers:
        results["The fixed search"] = in_hindsight(replay.fixed, range(EIGHTH + 1), seeds, runs)
        results["TPE with Hyperband"] = in_hindsight(replay.tpe_hyperband, range(EIGHTH), seeds, runs)
    timed = regrets(replay.timed, seeds, runs)
    uninformed = partial(replay.timed, prior=replace(PRIOR, published_share=0))
    results["The timed search"] = timed
    results["The same, without the published scores of blocks"] = regrets(uninformed, seeds, runs)
    print("| Regret in dB, after the time of |", *(f"{count} |" for count in TRAININGS))
    print("|---|" + "--:|" * len(TRAININGS))
    for name, values in results.items():
        print(f"| {name} |", *(f"{mean:.2f} |" for mean in values.mean(axis=(0, 1))))
    print("The timed search over short trials:", (timed.mean(axis=(0, 1)) / short.mean(axis=(0, 1))).round(2))
    print("Each seed's timed search:", *timed.mean(axis=1).round(2))
    print("Each seed's short trials:", *short.mean(axis=1).round(2), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", action="store_true", help="also the fixed search and Optuna's Hyperband")
    parser.add_argument("--fit", action="store_true")
    options = parser.parse_args()
    if options.fit:
        print(fit_prior())
        return
    describe_scorings()
    seeds = read_curves(CURVES, lambda key: not is_for_tuning(key))
    describe(seeds)
    describe_eighths(seeds[0])
    compare(seeds, options.peers)


if __name__ == "__main__":
    configure_process()
    main()
