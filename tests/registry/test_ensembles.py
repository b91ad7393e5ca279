"""An ensemble in the registry and at the gate, by hand and in a run."""

import copy
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import pytest
import torch

from svs.errors import UserError
from svs.models.folder import load_model, model_digest
from svs.registry.gate.decisions import history
from svs.registry.gate.promotion import rollback
from svs.registry.gate.significance import challenge_level
from svs.registry.listing import list_versions
from svs.registry.versions import get_version, read_version_document
from svs.settings import Settings
from svs.steps.offer_ensemble import promote_with_ensemble
from tests.commands import svs
from tests.songs import RATE, song
from tests.tiny import tiny, write_params


def shaken(registry, seed, size):
    """The best model with an error of its own. Those of opposite `size` nearly cancel."""
    model = copy.deepcopy(registry.models["best"])
    generator = torch.Generator().manual_seed(seed)
    for weight in model.network.last.parameters():
        weight.data += 0.1 * size * torch.randn(weight.shape, generator=generator)
    return model


def offer(registry, version, *assignments):
    settings = tiny("evaluate.engine=fast", "evaluate.examples=0", *assignments)
    return promote_with_ensemble(
        registry.workspace, settings, "svs", version, registry.corpus.version, actor="t"
    )


@pytest.fixture
def rivals(registry):
    """A champion, and the version of a challenger that complements it."""
    assert registry.promote(registry.add(shaken(registry, 0, 1))).promoted
    return registry.add(shaken(registry, 0, -1))


def test_a_fitted_ensemble_is_registered_gated_and_loaded_by_mlflow(registry, rivals):
    write_params()
    made = svs(
        "models", "ensemble", "champion", rivals, "--data", registry.corpus.version, "--out", "out", "--json"
    )
    assert made.json["fit"]["sdr"] > max(made.json["fit"]["member_sdr"]) + 1
    model = load_model(Path("out"))
    assert model.provenance.fitted_on == sorted(each.digest for each in registry.corpus.selection_songs())

    version = svs("models", "register", "out", "--json").json["version"]
    lineage = get_version(registry.workspace, "svs", version).lineage
    assert lineage.label == "ensemble of 2"
    assert lineage.members == [get_version(registry.workspace, "svs", each).lineage.digest for each in (1, 2)]
    assert model_digest(model.members[1]) in read_version_document(registry.workspace, "svs", version)

    decision = registry.promote(version)
    assert decision.promoted
    assert decision.figures.stems["vocals"].challenger == pytest.approx(made.json["fit"]["sdr"], abs=1)
    # These songs chose the champion too, which would otherwise leave the level as it is.
    assert decision.figures.level == pytest.approx(challenge_level(Settings().gate.level, 1, 1))
    assert "weights were fitted on 6 of these songs" in decision.reason

    parts = song(99)
    vocals = mlflow.pyfunc.load_model(str(registry.artifact(version))).predict(sum(parts.values()))["vocals"]
    assert vocals.shape == (1, 2 * RATE)
    assert np.square(vocals - parts["vocals"]).sum() < 0.1 * np.square(parts["vocals"]).sum()


def test_no_weights_are_fitted_on_songs_that_a_member_trained_on(registry):
    heard = registry.folder("good", trained_on=[each.digest for each in registry.corpus.songs()])
    arguments = [heard, registry.folder("best"), "--data", registry.corpus.version, "--out", "out"]
    assert (
        "a member was trained on every validation song" in svs("models", "ensemble", *arguments, status=2).err
    )
    assert not Path("out").exists()


@pytest.mark.slow
def test_a_run_offers_the_ensemble_once_and_a_rollback_holds(registry, rivals):
    decision, offered = offer(registry, rivals)
    assert (decision.promoted, decision.champion, offered.version, offered.outcome) == (
        False,
        3,
        3,
        "promoted",
    )
    assert decision.summary.kind == "in ensemble"
    assert offered.summary.startswith("Version 3 does better than version 1, and is now in use")
    assert get_version(registry.workspace, "svs", 3).scores.stems == offered.scores

    again = offer(registry, rivals)[1]
    assert (again.version, again.outcome, again.scores) == (3, "unchanged", offered.scores)
    tested = [each.version for each in history(registry.workspace, "svs") if each.figures]
    assert tested == [1, 3]

    rollback(registry.workspace, "svs", actor="someone")
    decision, offered = offer(registry, rivals)
    assert (offered.version, offered.outcome) == (3, "refused")
    assert decision.figures.challenge == 2  # the challenger alone is one more try


def test_the_challenger_goes_alone_if_the_ensemble_cannot_be_scored(registry, rivals, monkeypatch):
    def refuse(*arguments, **options):
        raise UserError("A test song is damaged.")

    monkeypatch.setattr("svs.steps.offer_ensemble.evaluate", refuse)
    decision, offered = offer(registry, rivals)
    assert (decision.version, decision.figures.challenge) == (rivals, 1)
    assert offered.summary == "No ensemble was offered. A test song is damaged."


@pytest.mark.slow
def test_the_champion_does_not_outgrow_its_limit(registry):
    assert registry.promote(registry.add(shaken(registry, 0, 1.0))).promoted
    outcomes = []
    for seed, size in [(2, 1), (0, -1), (1, 0.75)]:
        version = registry.add(shaken(registry, seed, size))
        outcomes.append(offer(registry, version, "ensemble.max_members=2", "gate.level=0.5")[1].outcome)
    assert outcomes.count("promoted") >= 2, outcomes
    assert {len(each.lineage.members) for each in list_versions(registry.workspace, "svs")} == {0, 2}


@pytest.mark.parametrize(
    ("challenger", "assignments", "cause"),
    [("poor", [], "worth its time"), ("good", ["gate.time_budget=1e-9"], "gate.time_budget")],
)
def test_the_challenger_goes_alone_if_no_ensemble_is_worth_offering(registry, challenger, assignments, cause):
    registry.add_champions("best")
    decision, offered = offer(registry, registry.add(challenger), *assignments)
    assert (offered.version, decision.figures.challenge) == (None, 1)
    assert cause in offered.summary
    assert len(list_versions(registry.workspace, "svs")) == 2
