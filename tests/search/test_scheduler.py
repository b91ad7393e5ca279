"""The scheduler on made-up learning curves, where the right answer is known."""

from dataclasses import replace

import pytest

from svs.search.candidate import Candidate
from svs.search.scheduler import Scheduler
from svs.search.space import SearchSpace
from tests.tiny import tiny

FULL_SECONDS = 60
BLOCKS = {"tdf": 0.0, "tdc": 1.0, "tfc": 2.0, "tfc-tdf": 2.5, "tdc-rnn": 4.0}


def sdr(point, rung):
    """TDC leads at first, and TDC-RNN of depth 7 ends best."""
    head_start = 3.5 * (point["model.block"] == "tdc") * (rung >= 5)
    return BLOCKS[point["model.block"]] + 0.2 * point["model.depth"] + head_start - rung


def scheduler(seconds, *assignments, is_extended=False, is_possible=lambda point: True):
    budget = ["train.steps=null", f"train.minutes={FULL_SECONDS / 60}", "search.max_trials=99"]
    settings = tiny(*budget, f"search.total_minutes={seconds / 60}", *assignments).study
    return Scheduler(settings, SearchSpace.of(settings), is_possible, is_extended)


def run(search, tried=(), left=None, turns=None):
    """The trials, once the scheduler has no more work. `turns` gets each block and rung, in order."""
    tried, left = list(tried), left or 60 * search.settings.search.total_minutes
    while work := search.next_work(tried, left):
        trial, share = work.candidate, 0.5**work.rung
        assert share > trial.saved
        trial.full_seconds = FULL_SECONDS
        if turns is not None:
            turns.append((trial.point["model.block"], work.rung))
        left -= (share - trial.saved) * FULL_SECONDS + 0.1
        trial.saved, trial.overhead, trial.scores[work.rung] = share, 0.1, sdr(trial.point, work.rung)
        trial.real_time_factor = BLOCKS[trial.point["model.block"]] + 0.1 * trial.point["model.depth"]
        tried += [] if trial in tried else [trial]
    assert left > -1e-6
    return tried


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_best_although_another_leads_early_and_trains_few_trials_far(seed):
    search = scheduler(4 * FULL_SECONDS, f"seed={seed}")
    tried = run(search)
    standings = search.standings(tried)
    assert standings[0].candidate.point == {"model.block": "tdc-rnn", "model.depth": 7}
    assert sum(each.chance for each in standings) == pytest.approx(1)
    assert len({str(each.point) for each in tried}) == len(tried) > 4
    assert all(each.saved <= 0.25 for each in tried if each.point["model.block"] == "tdf")


def test_the_first_trial_is_the_settings_own_even_if_no_time_is_left():
    assert scheduler(1).next_work([], -5).candidate.point == {"model.block": "tfc-tdf", "model.depth": 3}


@pytest.mark.parametrize("seconds", [15, 45, 180, 600])
@pytest.mark.parametrize("budget", [[], ["train.steps=3200", "train.minutes=null"]])
def test_every_block_is_scored_at_one_rung_before_any_trial_goes_further(seconds, budget):
    turns = []
    run(scheduler(seconds, *budget), turns=turns)
    first_round = turns[bool(budget) :][: len(BLOCKS)]  # a budget in steps begins by timing them
    assert {block for block, _ in first_round} == set(BLOCKS)
    assert len({rung for _, rung in first_round}) == 1


def test_the_time_that_is_said_to_fill_the_grid_fills_it():
    short = scheduler(20)
    tried = run(short)
    needed = short.first_round.seconds_to_fill(tried)
    assert len(tried) < 15
    longer = scheduler(20 + needed, is_extended=True)
    tried = run(longer, tried, needed)
    assert (len(tried), longer.first_round.seconds_to_fill(tried)) == (15, 0)


def test_no_time_is_promised_where_the_cap_on_trials_keeps_the_grid_from_filling():
    capped = scheduler(600, "search.max_trials=3")
    assert capped.first_round.seconds_to_fill(run(capped)) is None


def test_no_trial_goes_to_a_rung_that_its_rival_has_no_time_to_reach():
    def trial(block, score, full_seconds):
        point = {"model.block": block, "model.depth": 3}
        return Candidate(point, {4: score}, saved=1 / 16, full_seconds=full_seconds, overhead=0.1)

    search = scheduler(FULL_SECONDS, "search.max_trials=2")
    tried = [trial("tfc-tdf", 3.0, 80), trial("tfc", 2.9, 20)]
    assert search.next_work(tried, 9).rung == 3  # only the fast one could reach a quarter


@pytest.mark.parametrize(("rung", "winner"), [(3, "tdc-rnn"), (5, "tfc-tdf")])
def test_from_an_eighth_on_the_higher_score_wins_over_what_was_expected(rung, winner):
    scores = {"tfc-tdf": 4.0, "tdc-rnn": 4.02}
    tried = [Candidate({"model.block": block, "model.depth": 3}, {rung: scores[block]}) for block in scores]
    assert scheduler(60).standings(tried)[0].candidate.point["model.block"] == winner


def test_two_workers_never_get_the_same_trial():
    search = scheduler(4 * FULL_SECONDS)
    tried = run(scheduler(FULL_SECONDS))
    given = []
    for _ in range(4):
        work = search.next_work(tried, 3 * FULL_SECONDS)
        tried += [] if work.candidate in tried else [work.candidate]
        work.candidate.running_to = work.rung
        given.append(str(work.candidate.point))
    assert len(set(given)) == 4


def test_impossible_points_and_the_cap_on_trials_are_respected():
    tried = run(scheduler(600, "search.max_trials=3", is_possible=lambda point: point["model.depth"] == 5))
    assert [each.point["model.depth"] for each in tried] == [5, 5, 5]


def test_the_winner_keeps_to_the_time_budget():
    search = scheduler(4 * FULL_SECONDS, "search.time_budget=3.5")
    assert search.standings(run(search))[0].candidate.point["model.block"] == "tfc-tdf"


def test_with_two_objectives_only_a_trial_that_is_both_slow_and_poor_is_hopeless():
    def trial(block, score, real_time_factor):
        scores = {1: score - 1, 0: score}
        return Candidate({"model.block": block, "model.depth": 3}, scores, real_time_factor=real_time_factor)

    tried = [trial("tfc", 9, 0.2), trial("tdf", 4, 0.1), trial("tdc", 5, 0.3)]
    both = scheduler(60, "search.objectives=sdr-and-time")
    verdicts = {s.candidate.point["model.block"]: (s.on_front, s.is_hopeless) for s in both.standings(tried)}
    assert verdicts == {"tfc": (True, False), "tdf": (True, False), "tdc": (False, True)}
    assert [each.is_hopeless for each in scheduler(60).standings(tried)] == [False, True, True]
    assert len(both.standings([*tried[:2], replace(tried[2], failed=True)])) == 2
