"""A timed search: it keeps the scheduler's trials in Optuna, and carries out the scheduler's decisions.

Optuna cannot reopen a trial, so one that is wanted again gets a new number, and takes its curve along.
"""

import math
import time
from collections.abc import Mapping

import optuna
from optuna.trial import FrozenTrial, TrialState

from svs.models.base import Signature
from svs.search.attributes import Rank, StudyAttributes, TrialAttributes
from svs.search.candidate import Candidate
from svs.search.proposals import possibility_check
from svs.search.queue import Rung
from svs.search.scheduler import Scheduler, Standing, Work
from svs.search.study import Clock, Study, latest_trials
from svs.storage.locks import confirm_leases
from svs.training.checkpoint import checkpoint_file
from svs.training.continuation import saved_trials


class TimedPolicy:
    def __init__(self, study: Study, signature: Signature) -> None:
        self.study = study
        self.clock = Clock(study)
        is_possible = possibility_check(study.settings, study.space, signature)
        is_extended = study.attributes.concluded is not None
        self.scheduler = Scheduler(study.settings, study.space, is_possible, is_extended)

    def next_rung(self, running: list[int]) -> Rung | None:
        """When there is none and no trial is running, it concludes the search."""
        if self.study.is_concluded():
            return None
        saved = saved_trials(self.study.workspace, self.study.name, self.study.settings.train)
        stored = latest_trials(self.study.optuna)
        tried = [_candidate_of(trial, saved, trial.number in running) for trial in stored]
        trials = {id(candidate): trial for candidate, trial in zip(tried, stored, strict=True)}
        left = self.clock.tick()
        work = _interrupted(tried, stored) if left > 0 else None
        work = work or self.scheduler.next_work(tried, left)
        if left <= 0 and running:  # their scores will give the search its winner
            work = None
        standings = self.scheduler.standings(tried)
        confirm_leases()
        seconds_to_fill = self.scheduler.first_round.seconds_to_fill(tried)
        StudyAttributes(seconds_to_fill=seconds_to_fill).write(self.study.optuna)
        if not (work or running):
            self._conclude([(trials[id(each.candidate)], each) for each in standings], stored)
            return None
        for place, each in enumerate(standings):
            trial = trials[id(each.candidate)]
            is_free = trial.number not in running and not (work and work.candidate is each.candidate)
            if place and each.is_hopeless and is_free:
                self._stop(trial, each)
        self._store_standings([(trials[id(each.candidate)], each) for each in standings])
        if work is None:
            return None
        live = self._open(trials.get(id(work.candidate)), work.candidate)
        has_score = any(each.scores for each in tried)
        return Rung(live, work.rung, time.monotonic() + left if has_score else math.inf)

    def _open(self, trial: FrozenTrial | None, candidate: Candidate) -> optuna.Trial:
        """The candidate's running trial, or a new one that has all that its ended one had."""
        study = self.study
        if trial is None:
            return study.begin_trial_at(candidate.point)
        if trial.state == TrialState.RUNNING:
            return study.live(trial)
        kept = TrialAttributes.of(trial).model_dump(exclude_unset=True, exclude={"reason", "continues"})
        return study.begin_trial(TrialAttributes(**kept, continues=trial.number), trial.intermediate_values)

    def _stop(self, trial: FrozenTrial, standing: Standing | None) -> None:
        """End a trial that has lost. It is pruned, unless it had the full training."""
        if trial.state != TrialState.RUNNING:
            return
        live = self.study.live(trial)
        TrialAttributes(reason=self._reason(trial, standing)).write(live)
        if standing and 0 in standing.candidate.scores:
            self.study.complete(live)
        else:
            self.study.optuna.tell(trial.number, state=TrialState.PRUNED, skip_if_finished=True)
        self.study.delete_checkpoint(trial)

    def _reason(self, trial: FrozenTrial, standing: Standing | None) -> str:
        if standing is None:
            return "The search's time ran out before its first score."
        attributes = TrialAttributes.of(trial)
        limit = self.study.settings.search.time_budget
        if limit and (attributes.real_time_factor or 0) > limit:
            return "It is slower than search.time_budget."
        steps = attributes.curve[-1].step
        if 0 in standing.candidate.scores:
            return f"It had all {steps} steps."
        if standing.behind_db <= 0:
            return f"After {steps} steps it scored below the best."
        return f"After {steps} steps it was expected to end {standing.behind_db:.2f} dB behind the best."

    def _store_standings(self, ranked: list[tuple[FrozenTrial, Standing]]) -> None:
        standings = [Rank(trial.number, each.chance, each.on_front) for trial, each in ranked]
        StudyAttributes(standings=standings).write(self.study.optuna)

    def _conclude(self, ranked: list[tuple[FrozenTrial, Standing]], stored: list[FrozenTrial]) -> None:
        """Complete the winner and the Pareto front, stop the rest, and keep only the winner's checkpoint."""
        study = self.study
        winner = TrialAttributes.of(ranked[0][0]).checkpoint if ranked else None
        for place, (trial, each) in enumerate(ranked):
            if place and not each.on_front:
                self._stop(trial, each)
            elif trial.state != TrialState.COMPLETE:
                ranked[place] = study.complete(self._open(trial, each.candidate)), each
        for trial in stored:
            if not TrialAttributes.of(trial).curve:
                self._stop(trial, None)
        for key in saved_trials(study.workspace, study.name, study.settings.train).keys() - {winner}:
            checkpoint_file(study.workspace, key).delete()
        self._store_standings(ranked)
        study.mark_concluded()


def _candidate_of(trial: FrozenTrial, saved: Mapping[str, float], is_running: bool) -> Candidate:
    """`saved` has the share of the full training that each checkpoint holds, by its key."""
    attributes = TrialAttributes.of(trial)
    return Candidate(
        attributes.point,
        scores={score.rung: score.sdr for score in attributes.curve},
        saved=saved.get(attributes.checkpoint or "", 0.0),
        full_seconds=attributes.full_seconds,
        overhead=attributes.overhead,
        real_time_factor=attributes.real_time_factor,
        running_to=(attributes.rung or 0) if is_running else None,
        failed=trial.state == TrialState.FAIL,
    )


def _interrupted(tried: list[Candidate], stored: list[FrozenTrial]) -> Work | None:
    """A rung whose worker died. It goes on first, from its checkpoint."""
    for candidate, trial in zip(tried, stored, strict=True):
        rung = TrialAttributes.of(trial).resume_to
        is_free = trial.state == TrialState.RUNNING and candidate.running_to is None
        if is_free and rung is not None and rung not in candidate.scores:
            return Work(candidate, rung)
    return None
