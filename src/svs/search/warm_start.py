"""Reading stored trials as the scheduler's candidates: a study's own, and those of earlier studies."""

from collections.abc import Mapping

import optuna
from optuna.trial import FrozenTrial, TrialState

from svs.search.scheduler import Candidate
from svs.search.study import Study, latest_trials, space_key, storage
from svs.storage.locks import lock
from svs.storage.reconnect import retry_on_disconnect

EARLIER_STUDIES = 3


def candidate_of(trial: FrozenTrial, saved: Mapping[str, float] = {}, is_running: bool = False) -> Candidate:
    """`saved` has the share of the full training that each checkpoint holds, by its key."""
    attrs = trial.user_attrs
    return Candidate(
        attrs["point"],
        scores={score["rung"]: score["sdr"] for score in attrs.get("curve", [])},
        saved=saved.get(attrs.get("checkpoint", ""), 0.0),
        full_seconds=attrs.get("full_seconds"),
        overhead=attrs.get("overhead"),
        real_time_factor=attrs.get("real_time_factor"),
        running_to=(attrs.get("rung") or 0) if is_running else None,
        failed=trial.state == TrialState.FAIL,
    )


@retry_on_disconnect
def earlier_trials(study: Study, synthetic: bool) -> list[list[Candidate]]:
    """The trials of the latest studies of the same space and recipe. Synthetic and real data do not mix."""
    store, key = storage(study.workspace.study_url), [space_key(study.settings), synthetic]
    with lock(study.workspace, f"the study {study.name}"):
        if "seeded_by" not in study.optuna.user_attrs:  # chosen once, so that all workers agree
            alike = [
                each.study_name
                for each in store.get_all_studies()
                if each.user_attrs.get("space") == key and "concluded" in each.user_attrs
            ]
            study.optuna.set_user_attr("space", key)
            study.optuna.set_user_attr("seeded_by", alike[::-1][:EARLIER_STUDIES])
    existing = optuna.get_all_study_names(store)
    return [
        [candidate_of(trial) for trial in latest_trials(optuna.load_study(study_name=name, storage=store))]
        for name in study.optuna.user_attrs["seeded_by"]
        if name in existing
    ]
