"""The folder of an ensemble, and the commands that make one or are given one."""

import json
from pathlib import Path

import numpy as np
import pytest

import svs as package
from svs.errors import UserError
from svs.models.combined import MAX_NETWORKS
from svs.models.ensembles.build import average, with_flips
from svs.models.ensembles.chain import chain
from svs.models.folder import load_model, model_digest, save_model
from svs.models.provenance import Provenance
from svs.registry.reference import open_start
from svs.separation.backends.inference_copy import fold_batch_norms, quantizable_layers
from tests.commands import svs
from tests.models.exchange.makers import demucs_network, song, write_demucs, write_open_unmix
from tests.separation.fake_models import separator_of, small_model
from tests.tiny import tiny

AUDIO = np.random.default_rng(0).normal(0, 0.1, (2, 2000)).astype(np.float32)


@pytest.fixture(autouse=True)
def _members():
    sources = {
        "a": Provenance(licence="MIT", trained_on=["1", "2"], data_version="aa"),
        "b": Provenance(origin="imported"),
        "lead": Provenance(licence="CC0; MIT", trained_on=["3"], data_version="bb"),
    }
    for seed, (name, source) in enumerate(sources.items()):
        model = small_model(seed, ["lead_vocals" if name == "lead" else "vocals"], rate=8000 * (1 + seed))
        model.provenance = source
        save_model(model, Path(name))


def test_a_nested_model_comes_back_from_its_folder_as_it_was():
    a, b, lead = (load_model(Path(name)) for name in ("a", "b", "lead"))
    b.int8_ranges = {name: [-4.0, 4.0] for name in quantizable_layers(fold_batch_norms(b))}
    model = chain(average([with_flips(a), b], [3, 1]), lead)
    save_model(model, Path("out"))
    loaded = package.load("out", backend="eager")
    assert model_digest(loaded.model) == model_digest(model)
    assert loaded.model.members[0].members[1].int8_ranges == b.int8_ranges
    expected = separator_of(model, backend="eager").separate(AUDIO, 16_000)
    assert np.array_equal(loaded.separate(AUDIO, 16_000)["lead_vocals"], expected["lead_vocals"])

    source = loaded.model.provenance
    assert source.licence == "MIT; not recorded for some of its members; CC0"
    assert (source.trained_on, source.knows_training_songs) == (["1", "2", "3"], False)
    assert (source.data_version, source.member_data_versions) == (None, ["aa", "bb"])
    assert f"{model_digest(b)} (imported)" in source.origin


def test_demucs_and_open_unmix_each_keep_their_own_chunking_beside_one_of_ours():
    svs("models", "import", write_demucs(demucs_network(), "repo/955717e8.th"), "--out", "demucs")
    svs("models", "import", write_open_unmix("umx"), "--out", "unmix")
    svs("models", "ensemble", "demucs", "unmix", "a", "--weights", "2,1,1", "--out", "out")
    audio = song(5000)
    demucs, unmix, ours, found = (
        package.load(name, backend="eager").separate(audio, 8000) for name in ("demucs", "unmix", "a", "out")
    )
    vocals = (2 * demucs["vocals"] + unmix["vocals"] + ours["vocals"]) / 4
    assert found["vocals"] == pytest.approx(vocals, abs=1e-5)
    assert found["drums"] == pytest.approx((2 * demucs["drums"] + unmix["drums"]) / 3, abs=1e-5)


@pytest.mark.slow
def test_a_project_makes_an_ensemble_and_a_chain():
    project = package.Project()
    made = project.ensemble([Path("a"), "b"], weights=np.array([3, 1]), out="both")
    assert [member.weights for member in made.members] == [{"vocals": 0.75}, {"vocals": 0.25}]
    chained = project.chain(made.model, "lead", out="karaoke")
    assert chained.stems == list(package.load(chained.model, backend="eager").stems)


def test_the_digest_follows_the_weights_and_not_the_members_provenance():
    members = [load_model(Path(name)) for name in "ab"]
    digest = model_digest(average(members))
    members[0].provenance = Provenance()
    assert model_digest(average(members, [2, 2])) == digest != model_digest(average(members, [2, 1]))


def test_an_older_release_refuses_it_by_its_format(monkeypatch):
    svs("models", "ensemble", "a", "--flips", "--out", "out")
    monkeypatch.setattr("svs.models.folder.FORMAT", 2)
    with pytest.raises(UserError, match="has format 3, but this svs reads up to format 2"):
        load_model(Path("out"))
    assert json.loads(Path("a/model.json").read_text())["format"] == 1


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda stored: stored["members"].pop(), "do not fit its members"),
        (lambda stored: stored["architecture"].update(weights={"vocals": [0, 0]}), "do not fit its members"),
        (lambda stored: stored["architecture"].update(weights={"vocals": [2, -1]}), "architecture.weights"),
        (lambda stored: stored["architecture"].update(family="unet"), "architecture.family"),
        (lambda stored: stored.update(members=stored["members"] * MAX_NETWORKS), "can combine 32 networks"),
    ],
)
def test_a_damaged_description_is_refused(damage, message):
    svs("models", "ensemble", "a", "b", "--out", "out")
    stored = json.loads(Path("out/model.json").read_text())
    damage(stored)
    Path("out/model.json").write_text(json.dumps(stored))
    with pytest.raises(UserError, match=message):
        load_model(Path("out"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ensemble a b --out b", "would replace the model"),
        ("ensemble a b --weights 1:2 --out new", "not a list of numbers"),
        ("ensemble a b --weights 1,2 --data songs --out new", "Leave one of them out"),
        ("ensemble a --flips --data songs --out new", "no weights to choose"),
        ("quantize out --out new", "Quantize its members"),
        ("truncate out --blocks 1 --out new", "Truncate a member"),
        ("export out --out new.onnx", "Export it as a folder"),
        ("export out --out new.ckpt", "Export it as a folder"),
        ("export out --out new.th", "Export it as a folder"),
    ],
)
def test_what_does_not_apply_is_refused_in_a_sentence(arguments, message):
    svs("models", "ensemble", "a", "b", "--out", "out")
    assert message in " ".join(svs("models", *arguments.split(), status=2).err.split())
    assert not list(Path().glob("new*"))


def test_fine_tuning_starts_from_an_ensembles_heaviest_member_and_refuses_a_chain(workspace):
    made = svs("models", "ensemble", "a", "b", "--weights", "1,3", "--flips", "--out", "out", "--json").json
    assert [member["weights"] for member in made["members"]] == [{"vocals": 0.25}, {"vocals": 0.75}]
    assert model_digest(open_start(workspace, tiny("train.init=out"))) == model_digest(load_model(Path("b")))
    assert svs("models", "chain", "out", "lead", "--out", "chained", "--json").json["stem"] == "vocals"
    with pytest.raises(UserError, match="a chain, which cannot be fine-tuned"):
        open_start(workspace, tiny("train.init=chained"))
