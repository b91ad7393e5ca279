"""Which checkpoint a training goes on from.

A checkpoint's key is a fingerprint of the training's inputs and then a suffix, so that one training can
have a checkpoint for each version of the code.
"""

import os

from svs.settings.schema import fingerprint
from svs.tracking.mlflow_runs import keys_of_pipeline_run
from svs.training.checkpoint import stored_states
from svs.workspace import Workspace


def training_key(workspace: Workspace, inputs: str, code: str) -> str:
    """The key of this code's checkpoint, or else of one that is to be resumed, or else a new one."""
    states = stored_states(workspace, inputs)
    own = next((key for key, state in states.items() if state.code_identity == code), None)
    return own or resumable_key(workspace, inputs) or f"{inputs}-{fingerprint(code, list(states))[:8]}"


def resumable_key(workspace: Workspace, inputs: str) -> str | None:
    """The key of a training that goes on under any code: it stopped, or its run stopped after it."""
    states = stored_states(workspace, inputs)
    run_id = os.environ.get("SVS_RUN_ID")
    of_this_run = keys_of_pipeline_run(workspace, run_id) if states and run_id else set()
    resumable = [key for key, state in states.items() if not state.finished or key in of_this_run]
    return max(resumable, key=lambda key: states[key].step, default=None)
