"""The promote step: a model version in, a decision out."""

from svs.data.versions.index import open_version
from svs.errors import UserError
from svs.registry import CHAMPION
from svs.registry.gate.comparison import Gate
from svs.registry.gate.decisions import Decision
from svs.registry.gate.promotion import run_gate
from svs.registry.versions import get_version
from svs.settings import Settings
from svs.workspace import Workspace

__all__ = ["Decision", "promote"]


def promote(
    workspace: Workspace,
    settings: Settings,
    name: str,
    version: int,
    data_version: str | None = None,
    *,
    actor: str,
    force: bool = False,
    reason: str | None = None,
    unattended: bool = False,
) -> Decision:
    """Put a version through the gate, on the validation tracks of `data_version` or else of its own data.

    A refusal is a result. An `unattended` promotion never brings back a version that was rolled back.
    """
    if force and not (reason and reason.strip()):
        raise UserError("--force needs a reason, which the history keeps. Add --reason TEXT.")
    challenger = get_version(workspace, name, version)
    try:
        corpus = open_version(workspace, data_version or _own_data(version, challenger.lineage.data_version))
    except UserError:
        if data_version or not (force or CHAMPION in challenger.aliases):
            raise
        corpus = None  # the outcome does not depend on scores
    gate = Gate(workspace, settings.gate, settings.separate, settings.device, name, version, corpus)
    return run_gate(gate, actor, force, reason, unattended)


def _own_data(version: int, data_version: str | None) -> str:
    if data_version is None:
        raise UserError(f"Version {version} was not trained here. Give songs to judge it on: --data SOURCE.")
    return data_version
