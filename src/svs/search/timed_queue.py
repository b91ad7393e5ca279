"""A timed search's queue: it keeps the scheduler's trials in Optuna, and gives workers a rung at a time.

Optuna cannot pause a trial, so one stays `RUNNING` between its rungs, and any worker takes it up by its id.
A worker holds the trial's lock while it trains, so a rung under way with no lock has lost its worker.
Nor can Optuna reopen a trial: one that is wanted again gets a new number, and takes its curve along.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import optuna
from optuna.trial import FrozenTrial, TrialState

from svs.models.base import Signature
from svs.search.attributes import Rank, StudyAttributes, TrialAttributes
from svs.search.proposals import is_possible
from svs.search.scheduler import Candidate, Scheduler, Standing, Work
from svs.search.study import MAX_ATTEMPTS, Clock, Study, latest_trials, storage
from svs.search.warm_start import candidate_of, earlier_trials
from svs.storage.locks import confirm_leases, is_held, lock, revoke_if_abandoned
from svs.training.checkpoint import checkpoint_file
from svs.training.continuation import saved_trials

POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Rung:
    trial: optuna.Trial
    number: int  # 0 is the full training, 1 its first half
    deadline: float  # of `time.monotonic()`


class TimedQueue:
    def __init__(self, study: Study, signature: Signature, synthetic: bool) -> None:
        self.study = study
        self.clock = Clock(study)
        self.scheduler = Scheduler(
            study.settings,
            study.space,
            lambda point: is_possible(study.settings, signature, study.space.decode(point)),
            earlier_trials(study, synthetic),
        )

    @contextmanager
    def claim(self) -> Iterator[Rung | None]:
        """A rung to train to, or None once the search is over. It waits for others' rungs to end."""
        study = self.study
        with ExitStack() as held:
            while True:
                with lock(study.workspace, f"the study {study.name}"):
                    rung, running = (None, []) if study.is_concluded() else self._next()
                    if rung:
                        held.enter_context(lock(study.workspace, study.trial_lock(rung.trial.number)))
                if rung or not running:
                    break
                while all(is_held(study.workspace, study.trial_lock(number)) for number in running):
                    time.sleep(POLL_SECONDS)
            yield rung

    def _next(self) -> tuple[Rung | None, list[int]]:
        """The next rung, and the trials that other workers have. With neither, the search is concluded."""
        running = self._release_abandoned()
        saved = saved_trials(self.study.workspace, self.study.name, self.study.settings.train)
        stored = latest_trials(self.study.optuna)
        tried = [candidate_of(trial, saved, trial.number in running) for trial in stored]
        trials = {id(candidate): trial for candidate, trial in zip(tried, stored, strict=True)}
        left = self.clock.tick()
        work = _interrupted(tried, stored) if left > 0 else None
        work = work or self.scheduler.next_work(tried, left)
        if left <= 0 and running:  # their scores will give the search its winner
            work = None
        standings = self.scheduler.standings(tried)
        confirm_leases()
        if not (work or running):
            self._conclude([(trials[id(each.candidate)], each) for each in standings], stored)
            return None, []
        for place, each in enumerate(standings):
            trial = trials[id(each.candidate)]
            is_free = trial.number not in running and not (work and work.candidate is each.candidate)
            if place and each.is_hopeless and is_free:
                self._stop(trial, each)
        self._store_standings([(trials[id(each.candidate)], each) for each in standings])
        if work is None:
            return None, running
        live = self._open(trials.get(id(work.candidate)), work.candidate)
        TrialAttributes(rung=work.rung).write(live)
        has_score = any(each.scores for each in tried)
        return Rung(live, work.rung, time.monotonic() + left if has_score else float("inf")), running

    def _release_abandoned(self) -> list[int]:
        """Count the deaths of workers, and return the numbers of the trials that really run."""
        study = self.study
        running = []
        for trial in study.optuna.get_trials(deepcopy=False, states=[TrialState.RUNNING]):
            attributes = TrialAttributes.of(trial)
            if not revoke_if_abandoned(study.workspace, study.trial_lock(trial.number)):
                running.append(trial.number)
            elif attributes.rung is not None:
                confirm_leases()
                deaths = attributes.deaths + 1
                if deaths >= MAX_ATTEMPTS:
                    TrialAttributes(deaths=deaths, attempt=MAX_ATTEMPTS).write(self._live(trial))
                    study.optuna.tell(trial.number, state=TrialState.FAIL, skip_if_finished=True)
                else:
                    TrialAttributes(deaths=deaths, resume_to=attributes.rung, rung=None).write(
                        self._live(trial)
                    )
        return running

    def _live(self, trial: FrozenTrial) -> optuna.Trial:
        store = storage(self.study.workspace.study_url)
        study_id = store.get_study_id_from_name(self.study.name)
        return optuna.Trial(
            self.study.optuna, store.get_trial_id_from_study_id_trial_number(study_id, trial.number)
        )

    def _open(self, trial: FrozenTrial | None, candidate: Candidate) -> optuna.Trial:
        """The candidate's running trial, or a new one that has all that its ended one had."""
        if trial and trial.state == TrialState.RUNNING:
            return self._live(trial)
        space = self.study.space
        point = candidate.point
        if trial:
            kept = TrialAttributes.of(trial).model_dump(exclude_unset=True, exclude={"reason", "continues"})
            attributes = TrialAttributes(**kept, continues=trial.number)
        else:
            attributes = TrialAttributes(point=point, params=space.decode(point))
        # In one transaction, so that a worker's death leaves no trial without its settings.
        self.study.optuna.add_trial(
            optuna.trial.create_trial(
                state=TrialState.RUNNING,
                params=point,
                distributions=space.distributions(point),
                user_attrs=attributes.stored(),
                intermediate_values=trial.intermediate_values if trial else None,
            )
        )
        return self._live(self.study.optuna.get_trials(deepcopy=False)[-1])

    def _stop(self, trial: FrozenTrial, standing: Standing | None) -> None:
        if trial.state == TrialState.RUNNING:
            TrialAttributes(reason=self._reason(trial, standing)).write(self._live(trial))
            self.study.optuna.tell(trial.number, state=TrialState.PRUNED, skip_if_finished=True)
            self._delete_checkpoint(trial)

    def _reason(self, trial: FrozenTrial, standing: Standing | None) -> str:
        if standing is None:
            return "The search's time ran out before its first score."
        attributes = TrialAttributes.of(trial)
        limit = self.study.settings.search.time_budget
        if limit and (attributes.real_time_factor or 0) > limit:
            return "It is slower than search.time_budget."
        steps = attributes.curve[-1].step
        return f"After {steps} steps it was expected to end {standing.behind_db:.2f} dB behind the best."

    def _delete_checkpoint(self, trial: FrozenTrial) -> None:
        key = TrialAttributes.of(trial).checkpoint
        if key:
            checkpoint_file(self.study.workspace, key).delete()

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
                attributes = TrialAttributes.of(trial)
                values = [attributes.valid_sdr or 0.0, attributes.real_time_factor or 0.0]
                live = self._open(trial, each.candidate)
                ranked[place] = study.optuna.tell(live, values[: len(study.optuna.directions)]), each
        for trial in stored:
            if not TrialAttributes.of(trial).curve:
                self._stop(trial, None)
        for key in saved_trials(study.workspace, study.name, study.settings.train).keys() - {winner}:
            checkpoint_file(study.workspace, key).delete()
        self._store_standings(ranked)
        study.mark_concluded()


def _interrupted(tried: list[Candidate], stored: list[FrozenTrial]) -> Work | None:
    """A rung whose worker died. It goes on first, from its checkpoint."""
    for candidate, trial in zip(tried, stored, strict=True):
        rung = TrialAttributes.of(trial).resume_to
        is_free = trial.state == TrialState.RUNNING and candidate.running_to is None
        if is_free and rung is not None and rung not in candidate.scores:
            return Work(candidate, rung)
    return None
