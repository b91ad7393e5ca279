"""Reading stored trials as the scheduler's candidates: a study's own, and those of earlier studies."""

from collections.abc import Mapping

import optuna
from optuna.trial import FrozenTrial, TrialState

from svs.search.attributes import StudyAttributes, TrialAttributes
from svs.search.scheduler import Candidate
from svs.search.study import Study, latest_trials, space_key, storage, stored_studies
from svs.storage.locks import lock
from svs.storage.reconnect import retry_on_disconnect

EARLIER_STUDIES = 3


def candidate_of(trial: FrozenTrial, saved: Mapping[str, float] = {}, is_running: bool = False) -> Candidate:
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


@retry_on_disconnect
def earlier_trials(study: Study, synthetic: bool) -> list[list[Candidate]]:
    """The trials of the latest studies of the same space and recipe. Synthetic and real data do not mix."""
    store = storage(study.workspace.study_url)
    space = (space_key(study.settings), synthetic)
    with lock(study.workspace, study.queue_lock):
        if study.attributes.seeded_by is None:  # chosen once, so that all workers agree
            alike = [
                name
                for name, attributes in stored_studies(study.workspace).items()
                if attributes.space == space and attributes.concluded
            ]
            StudyAttributes(space=space, seeded_by=alike[::-1][:EARLIER_STUDIES]).write(study.optuna)
    existing = optuna.get_all_study_names(store)
    return [
        [candidate_of(trial) for trial in latest_trials(optuna.load_study(study_name=name, storage=store))]
        for name in study.attributes.seeded_by or []
        if name in existing
    ]
