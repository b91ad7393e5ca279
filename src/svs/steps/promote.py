"""The promote step: a model version in, a decision out."""

from svs.data.versions.index import open_version
from svs.errors import UserError
from svs.evaluation.metrics.chosen import gate_metrics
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
    """Compare a version with the champion, and make it the champion if it passes the gate.

    Args:
        workspace: Where the decision is recorded.
        settings: It reads `gate`, and `separate` and `device` to run both models.
        name: The registered model.
        version: The challenger's version number.
        data_version: The data to compare them on. By default it is the challenger's own.
        actor: Who asked, for the history.
        force: Overrule the gate. It needs a `reason`.
        reason: A note for the history.
        unattended: No person asked, so a version that was rolled back is not promoted again.

    Returns:
        The decision, with its reason and figures. A refusal is a result, and raises nothing.

    Example:
        promote(workspace, settings, "svs", 3, actor="nightly").promoted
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
    metrics = gate_metrics(settings)
    gate = Gate(workspace, settings.gate, settings.separate, settings.device, name, version, corpus, metrics)
    return run_gate(gate, actor, force, reason, unattended)


def _own_data(version: int, data_version: str | None) -> str:
    if data_version is None:
        raise UserError(f"Version {version} was not trained here. Give songs to judge it on: --data SOURCE.")
    return data_version
