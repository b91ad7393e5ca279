"""What follows prepare: whether the run has anything to do, and the settings that its other steps get."""

from svs.registry import CHAMPION, DEFAULT_NAME, SYNTHETIC_NAME
from svs.runs.records import STEPS, last_success, update_run
from svs.runs.step_context import StepContext, inputs_of, on_cluster
from svs.schedules.records import read_schedules
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.tracking.code_identity import code_identity, modules_in


def plan_run(step: StepContext, schedule: str, data_version: str, synthetic: bool) -> Settings:
    """A scheduled run that would repeat an earlier one is marked to be skipped."""
    step.dependencies = pipeline_code()
    inputs = inputs_of(step.planned_argument(step.settings), data_version)
    if step.run_id:
        update_run(step.workspace, step.run_id, inputs=inputs)
    if schedule and (earlier := last_success(step.workspace, inputs)):
        step.skip = f"The data, the settings and the code have not changed since the run {earlier}."
        return step.settings
    found = read_schedules(step.workspace).get(schedule) if schedule else None
    if found and found.fine_tune:
        return _from_champion(step, step.settings.name or (SYNTHETIC_NAME if synthetic else DEFAULT_NAME))
    return _pinned(step) if on_cluster() else step.settings


def pipeline_code() -> str:
    """The identity of the code of the steps after prepare, whose own result is the data version."""
    return code_identity(*(f"svs.steps.{step}" for step in STEPS[1:]), *modules_in("svs.models.families"))


def _from_champion(step: StepContext, name: str) -> Settings:
    """While there is no champion, the run searches and trains as any other does."""
    from svs.registry.versions import aliased_version

    champion = aliased_version(step.workspace, name, CHAMPION)
    return (
        with_overrides(step.settings, {"name": name, "train.init": str(champion)})
        if champion
        else step.settings
    )


def _pinned(step: StepContext) -> Settings:
    """Resolve an alias to a version number, since KFP's cache would not notice the alias moving."""
    if not (start := step.settings.train.init):
        return step.settings
    from svs.registry.reference import resolve_name
    from svs.registry.versions import find_version

    version = find_version(step.workspace, resolve_name(step.workspace, step.settings.name), start)
    return with_overrides(step.settings, {"train.init": str(version)})
