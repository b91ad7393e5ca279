"""What follows prepare: whether the run has anything to do, and the settings that its other steps get."""

import re
from pathlib import Path

from svs.models.exchange.published import is_published, pin_reference
from svs.plugins.modules import has_plugins
from svs.registry import CHAMPION, DEFAULT_NAME, SYNTHETIC_NAME
from svs.runs.records import STEPS, last_success, read_run, update_run
from svs.runs.step_context import StepContext, inputs_of
from svs.schedules.records import read_schedules
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.settings.schema import fingerprint
from svs.tracking.code_identity import code_identity, modules_in
from svs.workspace import Workspace


def plan_run(step: StepContext, schedule: str, data_version: str, synthetic: bool) -> Settings:
    """A scheduled run that would repeat an earlier one is marked to be skipped."""
    workspace = step.workspace
    found = read_schedules(step.workspace).get(schedule) if schedule else None
    name = step.settings.name or (SYNTHETIC_NAME if synthetic else DEFAULT_NAME)
    # While there is no champion, such a schedule searches and trains as any other does.
    champion = _aliased(workspace, name, CHAMPION) if found and found.fine_tune else None
    if champion:
        settings = with_overrides(step.settings, {"name": name, "train.init": str(champion)})
    else:
        settings = with_pinned_start(workspace, step.settings)
    step.dependencies = dependencies(workspace, settings)
    inputs = inputs_of(step.planned_argument(step.settings if champion else settings), data_version)
    if step.run_id:
        update_run(workspace, step.run_id, inputs=inputs)
    earlier = last_success(workspace, inputs) if schedule else None
    # With --fine-tune, a champion is new unless it is the one that the earlier run ended with.
    if earlier and champion in (None, read_run(workspace, earlier).result("promote").get("champion")):
        step.skip = f"The data, the settings and the code have not changed since the run {earlier}."
    return settings


def pipeline_code() -> str:
    """The identity of the code of the steps after prepare, whose own result is the data version."""
    steps = [f"svs.steps.{step}" for step in STEPS[1:]]
    found_by_name = [*modules_in("svs.models.families"), *modules_in("svs.evaluation.metrics")]
    return code_identity(*steps, "svs.steps.verdict", "svs.steps.offer_ensemble", *found_by_name)


def _code_of(settings: Settings) -> str:
    """With that of the plug-ins which the run may use."""
    if not has_plugins():  # then this step need not import torch
        return pipeline_code()
    from svs.steps.plugins import used_entries

    plugins = [entry for entry in used_entries(settings) if not entry.is_builtin]
    return fingerprint(pipeline_code(), code_identity(*plugins)) if plugins else pipeline_code()


def dependencies(workspace: Workspace, settings: Settings) -> str:
    """A fingerprint of the code, and of a starting model that can change under its name, as a folder can."""
    start = settings.train.init
    if start is None or (start.isdecimal() and not Path(start).exists()):
        return _code_of(settings)
    from svs.models.folder import model_digest
    from svs.registry.reference import open_model

    return fingerprint(_code_of(settings), model_digest(open_model(workspace, start, settings.name)))


def with_pinned_start(workspace: Workspace, settings: Settings) -> Settings:
    """An alias in `train.init` becomes its version, so that every step and every cache means one model.

    A file on the Hugging Face Hub gets its commit for the same reason.
    """
    start = settings.train.init
    if start and is_published(start) and not Path(start).exists():
        return with_overrides(settings, {"train.init": pin_reference(start)})
    if not start or start.isdecimal() or not re.fullmatch(r"[\w-]+", start):
        return settings
    from svs.registry.reference import resolve_name

    is_folder = Path(start, "model.json").is_file()
    version = None if is_folder else _aliased(workspace, resolve_name(workspace, settings.name), start)
    return with_overrides(settings, {"train.init": str(version)}) if version else settings


def _aliased(workspace: Workspace, name: str, alias: str) -> int | None:
    from svs.registry.versions import aliased_version  # most runs do not need MLflow in this step

    return aliased_version(workspace, name, alias)
