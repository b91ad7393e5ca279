"""The search beside its peers, replayed on recorded curves: `python benchmarks/search.py [--plot FILE]`.

Regret is the best final score in the table, less that of the pick. Everything is tuned on one half of the
table, the peers for each budget anew, and reported on the other. `--fit` prints the forecast's prior.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import search_replay as replay
from record_curves import FULL_SECONDS
from scipy import optimize, stats
from search_replay import FIRST_RUNG, Curves, curves

from svs.environment import configure_process
from svs.search.forecast import Forecast, Prior, Score
from svs.search.space import Point, SearchSpace

TRAININGS = [0.5, 1, 2, 4]  # the budgets, in full trainings
BUDGETS = [FULL_SECONDS * count for count in TRAININGS]
EARLIER_STUDY_SECONDS = 4 * FULL_SECONDS
TUNING_SEEDS = 30

Contender = Callable[[Curves, int, Sequence[float]], list[Point]]
PEERS: dict[str, list[partial]] = {
    "Random search": [partial(replay.at_random, rung=rung) for rung in range(FIRST_RUNG + 1)],
    "The fixed search": [partial(replay.released, rung=rung) for rung in range(4)],
    "TPE with Hyperband": [
        partial(replay.tpe_hyperband, first=first, rung=rung, factor=factor)
        for rung in range(3)
        for first, factor in [(rung + 1, 2), (rung + 2, 2), (rung + 2, 4), (FIRST_RUNG, 2)]
    ],
}


def regrets(contender: Contender, table: Curves, seeds: int, budgets: Sequence[float]) -> np.ndarray:
    """`(seeds, budgets)`, in dB."""
    return np.array([[*map(table.regret, contender(table, seed, budgets))] for seed in range(seeds)])


def tuned_regrets(name: str, table: Curves, seeds: int) -> np.ndarray:
    variants = PEERS[name]
    tuning = [regrets(each, curves("tune"), TUNING_SEEDS, BUDGETS).mean(axis=0) for each in variants]
    best, found = np.argmin(tuning, axis=0), np.empty((seeds, len(BUDGETS)))
    print(f"{name} is best with", *(variants[index].keywords for index in best), flush=True)
    for index in set(best):
        found[:, best == index] = regrets(variants[index], table, seeds, np.array(BUDGETS)[best == index])
    return found


def margin(values: np.ndarray) -> np.ndarray:
    """Half of the 95% confidence interval of each column's mean."""
    return stats.sem(values) * stats.t.ppf(0.975, len(values) - 1)


def fit_prior() -> Prior:
    """By maximum likelihood, with no trial expected to lead."""
    table = curves("tune")
    points = table.points()
    distances = SearchSpace.of(replay.settings_for(table, 0)).distances(points)
    scores = [
        Score(i, r, table.sdr(point, r)) for i, point in enumerate(points) for r in range(FIRST_RUNG + 1)
    ]

    def misfit(logarithms: np.ndarray) -> float:
        return -Forecast(distances, np.zeros(len(points)), scores, Prior(*np.exp(logarithms))).log_likelihood

    return Prior(*np.exp(optimize.minimize(misfit, np.zeros(5)).x).round(2).tolist())


def describe_table() -> None:
    table, again = curves(None), curves(None, seed=1)
    finals = [table.sdr(point, 0) for point in table.points()]
    noise = np.sqrt(np.mean([(table.sdr(p, 0) - again.sdr(p, 0)) ** 2 for p in again.points()]) / 2)
    print(f"{len(finals)} configurations end between {min(finals):.2f} and {max(finals):.2f} dB.")
    print(f"Between seeds, the final score's standard deviation is {noise:.2f} dB.")
    for rung in range(FIRST_RUNG, 0, -1):
        early = [table.sdr(point, rung) for point in table.points()]
        print(f"Rank correlation after 1/{2**rung}: {stats.spearmanr(early, finals).statistic:.2f}")


def plot(results: dict[str, np.ndarray], path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots()
    for (name, values), marker in zip(results.items(), "ops^xDv", strict=True):
        mean, error = values.mean(axis=0), margin(values)
        axes.plot(TRAININGS, mean, marker=marker, label=name)
        axes.fill_between(TRAININGS, mean - error, mean + error, alpha=0.15)
    axes.set(xscale="log", xlabel="The search's time, in full trainings", ylabel="Regret, dB", ylim=(0, None))
    axes.set_xticks(TRAININGS, map(str, TRAININGS))
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside right upper")
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "svs"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--fit", action="store_true")
    options = parser.parse_args()
    if options.fit:
        print(fit_prior())
        return
    describe_table()
    table, warm = curves("report"), partial(replay.warm_started, earlier_seconds=EARLIER_STUDY_SECONDS)
    at_random = np.array([regrets(each, table, options.seeds, BUDGETS) for each in PEERS["Random search"]])
    luckiest = at_random.mean(axis=1).argmin(axis=0)
    results = {
        "Random search of whole trainings": at_random[0],
        "Random search, tuned in hindsight": np.choose(luckiest, at_random),
        **{name: tuned_regrets(name, table, options.seeds) for name in PEERS},
    }
    results["The timed search"] = regrets(replay.timed, table, options.seeds, BUDGETS)
    results["The timed search, warm-started"] = regrets(warm, table, options.seeds, BUDGETS)
    print("| Regret in dB, after the time of |", *(f"{count} |" for count in TRAININGS))
    print("|---|" + "--:|" * len(TRAININGS))
    for name, values in results.items():
        cells = zip(values.mean(axis=0), margin(values), strict=True)
        print(f"| {name} |", *(f"{mean:.2f} ± {error:.2f} |" for mean, error in cells))
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    configure_process()
    main()
