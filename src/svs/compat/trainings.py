"""Finding a training that the same command began in format 1, and left unfinished."""

from dataclasses import replace

from svs.compat.defaults import defaults_have_changed, with_earlier_defaults, with_earlier_fine_tuning
from svs.plan import TrainingPlan, plan_training, training_inputs
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.training.fine_tuning import with_fine_tuning_recipe
from svs.training.ranks import Ranks
from svs.training.reuse import resumable_key
from svs.workspace import Workspace


def stopped_by_earlier_release(
    workspace: Workspace, plan: TrainingPlan[Settings], ranks: Ranks
) -> TrainingPlan[Settings] | None:
    """The plan of such a training, which takes the place of `plan`. All ranks get the main one's answer."""
    earlier = _earlier_fine_tuning(plan) if plan.start else _earlier_training(plan)
    if earlier is None:
        return None
    key = resumable_key(workspace, earlier.inputs) if ranks.is_main else None
    # Format 1's keys had no suffix. One with a suffix is of a command that asked for the earlier defaults.
    is_stopped = key is not None and (plan.start is not None or key == earlier.inputs)
    [votes] = ranks.sum(is_stopped)
    return earlier if votes else None


def _earlier_training(plan: TrainingPlan[Settings]) -> TrainingPlan[Settings] | None:
    if not defaults_have_changed(plan.settings):
        return None
    earlier = plan_training(with_earlier_defaults(plan.settings), plan.corpus)
    return replace(earlier, requested=plan.requested, search=plan.search)


def _earlier_fine_tuning(plan: TrainingPlan[Settings]) -> TrainingPlan[Settings] | None:
    """It had no search, took the recipe of `train`, and was keyed like a training from scratch."""
    settings = with_earlier_fine_tuning(plan.requested)
    if plan.search or settings is None:
        return None
    from_scratch = with_overrides(plan.requested.job, {"train.init": None})
    inputs = training_inputs(from_scratch, plan.corpus.version, plan.model)
    settings = with_overrides(settings, {"model": plan.settings.model})
    return replace(plan, settings=with_fine_tuning_recipe(settings, plan.model), inputs=inputs)
