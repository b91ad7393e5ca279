import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path
from threading import Barrier

import pytest
from mlflow import MlflowClient

from svs.errors import UserError
from svs.registry import publish
from svs.registry.gate import decisions
from svs.registry.gate.comparison import Gate
from svs.registry.gate.decisions import DecisionLog, history
from svs.registry.gate.promotion import approve, rollback
from svs.tracking.mlflow_runs import client
from tests.commands import svs
from tests.leases import losing_lease_after

APPROVAL = {"approval": True}

CRASH_SCRIPT = """
import os
from mlflow import MlflowClient
from svs.cli import main
MlflowClient.set_registered_model_alias = lambda *arguments: os._exit(9)
main()
"""


def roll_back(registry):
    return rollback(registry.workspace, "svs", actor="ana").champion


def valid_history(registry):
    """The history, after checking that its decisions form a chain that ends at the champion alias."""
    found = history(registry.workspace, "svs")
    assert all(before.champion == after.previous for before, after in pairwise(found))
    assert found[-1].champion == registry.alias()
    return found


def test_repeated_rollbacks_restore_earlier_champions_in_order(registry):
    registry.add_champions("fair", "good", "best")
    assert [roll_back(registry), roll_back(registry)] == [2, 1]
    with pytest.raises(UserError, match="no earlier champion"):
        roll_back(registry)
    registry.promote(3)
    assert roll_back(registry) == 1
    assert [d.champion for d in valid_history(registry)] == [1, 2, 3, 2, 1, 3, 1]


def test_a_rollback_is_of_the_model_that_params_yaml_names_whatever_else_it_holds(registry):
    registry.add_champions("fair", "good")
    Path("params.yaml").write_text("name: karaoke\ntrain: {stepz: 1}")
    for command in ("rollback", "approve", "history", "card"):
        assert "karaoke" in svs("models", command, status=2).err
    assert registry.alias() == 2
    assert svs("models", "rollback", "--name", "svs", "--json").json["champion"] == 1


def test_rollback_skips_a_broken_champion(registry, workspace):
    registry.add_champions("fair", "good", "best")
    registry.damage(2)
    decision = rollback(workspace, "svs", actor="ana", reason="it hisses")
    assert decision.champion == 1
    assert decision.summary.headline == "Version 3 was rolled back, so version 1 is in use again."
    assert decision.summary.evidence.startswith("Version 2 was passed over")
    assert decision.summary.note == "it hisses"


def test_the_pipeline_does_not_undo_a_rollback(registry):
    registry.add_champions("fair", "good")
    rollback(registry.workspace, "svs", actor="ana", reason="it hisses")
    assert (
        'It was rolled back by ana. Reason given by ana: "it hisses"'
        in registry.promote(2, unattended=True).reason
    )
    assert registry.alias() == 1
    assert registry.promote(2).promoted


def test_with_approval_a_passing_model_waits_for_a_person(registry, workspace):
    registry.add_champions("fair")
    assert registry.promote(registry.add("poor"), gate=APPROVAL).outcome == "refused"
    waiting = registry.promote(registry.add("good"), gate=APPROVAL)
    assert (waiting.promoted, registry.alias(), registry.alias("candidate")) == (False, 1, 3)
    with pytest.raises(UserError, match="The candidate is version 3, not 2"):
        approve(workspace, "svs", 2, actor="ana")

    approved = approve(workspace, "svs", actor="ana")
    assert (approved.actor, approved.figures) == ("ana", waiting.figures)
    assert (registry.alias(), registry.alias("candidate")) == (3, None)
    assert roll_back(registry) == 1


def test_a_candidate_cannot_be_approved_after_the_champion_changes(registry, workspace):
    registry.add_champions("fair")
    registry.promote(registry.add("good"), gate=APPROVAL)
    registry.add_champions("best")
    with pytest.raises(UserError, match="No version of svs waits"):
        approve(workspace, "svs", actor="ana")
    client(workspace).set_registered_model_alias("svs", "candidate", "2")
    with pytest.raises(UserError, match="has not passed the gate against the present champion"):
        approve(workspace, "svs", actor="ana")


def test_every_end_of_a_candidates_wait_is_recorded_and_it_cannot_be_approved(registry, workspace):
    registry.add_champions("fair")
    waiting, other = registry.add("good"), registry.add("best")

    def set_by_hand():
        client(workspace).set_registered_model_alias("svs", "champion", str(other))

    endings = [
        (lambda: registry.promote(waiting, gate={"min_gain_db": 100}), None),
        (lambda: registry.promote(other, gate=APPROVAL), other),
        (lambda: registry.promote(other, force=True, reason="urgent"), None),
        (set_by_hand, None),
    ]
    for end, next_candidate in endings:
        if registry.alias() != 1:
            roll_back(registry)
        assert registry.promote(waiting, gate=APPROVAL).outcome == "waiting"
        end()
        last = valid_history(registry)[-1]
        assert (last.summary.dropped_candidate, registry.alias("candidate")) == (waiting, next_candidate)
        assert "Version 2 no longer waits for approval." in last.reason
        assert last.concerns(waiting)
        with pytest.raises(UserError):
            approve(workspace, "svs", waiting, actor="ana")


def test_only_a_candidates_own_refusal_ends_its_wait_even_after_an_outage(registry, workspace, monkeypatch):
    def down(*arguments):
        raise ConnectionError

    registry.add_champions("fair")
    registry.promote(registry.add("good"), gate=APPROVAL)
    assert registry.promote(registry.add("poor")).summary.dropped_candidate is None
    assert registry.alias("candidate") == 2
    with monkeypatch.context() as patch:
        patch.setattr(MlflowClient, "delete_registered_model_alias", down)
        with pytest.raises(ConnectionError):
            registry.promote(2, gate={"min_gain_db": 100})
    assert (valid_history(registry)[-1].outcome, registry.alias("candidate")) == ("refused", None)

    client(workspace).set_registered_model_alias("svs", "candidate", "2")  # as earlier releases left it
    with pytest.raises(UserError, match="has been refused since"):
        approve(workspace, "svs", actor="ana")


def test_a_holder_that_lost_its_lease_moves_no_alias_and_adds_no_version(registry, monkeypatch):
    workspace, version = registry.workspace, registry.add("fair")
    losing = losing_lease_after(decisions.summarized, workspace, "the champion")
    monkeypatch.setattr(decisions, "summarized", losing)
    with pytest.raises(RuntimeError, match="taken over the champion"):
        registry.promote(version)
    assert (registry.alias(), history(workspace, "svs")) == (None, [])

    monkeypatch.setattr(
        publish, "write_card", losing_lease_after(publish.write_card, workspace, "the versions")
    )
    with pytest.raises(RuntimeError, match="taken over the versions"):
        registry.add("good")
    assert len(client(workspace).search_model_versions()) == 1


def test_the_later_of_two_concurrent_promotions_is_compared_with_the_new_champion(registry, monkeypatch):
    registry.add_champions("fair")
    versions = [registry.add("best"), registry.add("good")]
    both_judged, against = Barrier(2, timeout=60), Gate.against

    def synchronised(gate, champion, challenges):
        figures = against(gate, champion, challenges)
        if champion == 1:
            both_judged.wait()
        return figures

    monkeypatch.setattr(Gate, "against", synchronised)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(registry.promote, versions))

    _, earlier, later = valid_history(registry)
    assert registry.alias() == 2
    assert f"that of version {earlier.version} " in later.reason


@pytest.mark.slow
def test_racing_processes_leave_the_best_as_champion(registry):
    versions = [registry.add(grade) for grade in ("good", "best", "fair")]
    racers = [subprocess.Popen([sys.executable, "-m", "svs", "models", "promote", str(v)]) for v in versions]
    assert {racer.wait() for racer in racers} <= {0, 3}
    assert (len(valid_history(registry)), registry.alias()) == (3, 2)


@pytest.mark.slow
def test_a_process_that_dies_before_the_alias_moves_has_promoted_nothing(registry):
    registry.add_champions("fair")
    registry.add("good")
    assert subprocess.run([sys.executable, "-c", CRASH_SCRIPT, "models", "promote", "2"]).returncode == 9

    assert [(d.outcome, d.champion) for d in valid_history(registry)] == [("promoted", 1), ("interrupted", 1)]
    assert registry.promote(2).promoted
    assert roll_back(registry) == 1


@pytest.mark.parametrize(
    ("owner", "step", "outcome"),
    [(MlflowClient, "set_registered_model_alias", "interrupted"), (DecisionLog, "_confirm", "promoted")],
)
def test_an_outage_before_or_after_the_alias_update_keeps_the_history_consistent(
    registry, monkeypatch, owner, step, outcome
):
    def down(*arguments):
        raise ConnectionError

    registry.add_champions("fair")
    with monkeypatch.context() as patch:
        patch.setattr(owner, step, down)
        with pytest.raises(ConnectionError):
            registry.promote(registry.add("good"))
    assert [d.outcome for d in valid_history(registry)] == ["promoted", outcome]


def test_changes_made_in_mlflow_enter_the_history_and_can_be_rolled_back(registry, workspace):
    registry.add_champions("good")
    client(workspace).set_registered_model_alias("svs", "champion", str(registry.add("poor")))
    assert roll_back(registry) == 1
    client(workspace).delete_registered_model_alias("svs", "champion")
    assert roll_back(registry) == 1
    actions = [d.action for d in valid_history(registry)]
    assert actions == ["promote", "external", "rollback", "external", "rollback"]
