"""Studies of earlier releases: finding one that the same command began, and taking up its lost trials."""

from collections.abc import Iterator

from optuna.trial import TrialState

from svs.compat.defaults import with_earlier_defaults
from svs.search.attributes import TrialAttributes
from svs.search.space import without_dimensions
from svs.search.study import Study, is_orphaned, stored_studies, study_key, study_name
from svs.settings.layers import flatten, profile_layer, resolve, with_overrides
from svs.settings.schema import StudySettings
from svs.storage.locks import lock
from svs.workspace import Workspace

SPACES = {  # by profile
    "quick": {"model": {"block": ["tfc", "tfc-tdf"], "depth": [3, 5, 7]}},
    "cpu": {"model": {"block": ["tfc", "tfc-tdf", "tdc-rnn"], "depth": [7, 9]}},
}


def earlier_studies(workspace: Workspace, settings: StudySettings, data_version: str) -> Iterator[Study]:
    """Those of format 1, whose searches were all fixed. Each has the settings that it was made with."""
    stored = stored_studies(workspace)
    for earlier in _earlier_settings(settings):
        key = study_key(earlier, data_version)
        name = study_name(earlier, data_version) if earlier.search.study else f"search-{key}"
        if name in stored and stored[name].key == key:
            yield Study.open(workspace, earlier, data_version, name)


def reopen_lost_trials(study: Study) -> Study:
    """Leave running, for the queue to resume, each trial that an earlier release had yet to run again.

    Its fixed search failed a dead worker's trial, and later queued a copy whose `retry_of` named that one.
    """
    with lock(study.workspace, study.queue_lock):
        for _ in study.optuna.get_trials(deepcopy=False, states=[TrialState.WAITING]):
            study.space.suggest(study.optuna.ask())
        trials = study.optuna.get_trials(deepcopy=False)
        copied = {trial.user_attrs.get(name) for trial in trials for name in ("retry_of", "continues")}
        for trial in trials:
            if is_orphaned(trial) and trial.number not in copied:
                lost = TrialAttributes.of(trial)
                copy = TrialAttributes(
                    point=lost.point, params=lost.params, continues=trial.number, deaths=lost.attempt
                )
                study.begin_trial(copy)
    return study


def _earlier_settings(settings: StudySettings) -> Iterator[StudySettings]:
    """With the command's own space, and with that of each profile that the space may have come from."""
    fixed = with_overrides(with_earlier_defaults(settings), {"search.total_minutes": None})
    if fixed != settings:
        yield fixed
    dimensions = dict(flatten(settings.search.space))
    for profile, space in SPACES.items():
        present = list(flatten(resolve([profile_layer(profile)]).settings.search.space))
        if all(dimension in present for dimension in dimensions.items()):
            pinned = dict(flatten(space)).keys() - dimensions.keys()
            yield with_overrides(fixed, {"search.space": without_dimensions(space, pinned)})
