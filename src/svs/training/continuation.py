"""A timed search's trial is the start of the full training, so the winner's training continues from it."""

from dataclasses import replace

from svs.settings.schema import TrainSettings, fingerprint
from svs.storage.shared_file import SharedFile
from svs.training.checkpoint import checkpoint_file, copy_checkpoint, stored_state, stored_states
from svs.workspace import Workspace


def trial_key(study: str, inputs: str = "") -> str:
    """The key of a trial's checkpoint. `inputs` is the fingerprint of the training that it begins."""
    return f"trial-{fingerprint(study)}-{inputs}"


def saved_trials(workspace: Workspace, study: str, train: TrainSettings) -> dict[str, float]:
    """The share of the full training that each of a study's checkpoints holds, by key."""
    return {
        key: state.step / train.steps if train.steps else state.seconds / (60 * (train.minutes or 1))
        for key, state in stored_states(workspace, trial_key(study)).items()
    }


def take_over_trial(
    workspace: Workspace, study: str, inputs: str, code: str, train: TrainSettings, checkpoint: SharedFile
) -> None:
    """Make the study's trial of this training, if there is one, the training's first `checkpoint`.

    A trial skips the training's validations, so a schedule that follows them begins again.
    """
    trial = checkpoint_file(workspace, trial_key(study, inputs))
    state = stored_state(trial)
    if state.code_identity == code and train.schedule != "plateau":
        copy_checkpoint(trial, checkpoint, replace(state, trial_steps=state.step))
    trial.delete()
