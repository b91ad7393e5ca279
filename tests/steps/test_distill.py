import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from svs.data.ingest import synthetic
from svs.data.versions.index import open_version
from svs.errors import UserError
from svs.models.ensembles.build import average
from svs.models.folder import load_model, model_digest, save_model
from svs.models.provenance import Provenance
from svs.registry.versions import get_version
from svs.separation.separator import Separator
from svs.settings.schema import SyntheticSettings
from svs.steps.evaluate import evaluate
from svs.steps.prepare import prepare
from svs.steps.register import register
from svs.steps.train import train
from tests.separation.fake_models import small_model
from tests.songs import FOUR_STEMS, RATE, song, write_source
from tests.tiny import tiny

TAUGHT = ["data.source=stems", "data.without_stems=songs", "train.teacher=teacher", "separate.backend=eager"]


@pytest.fixture
def teacher():
    model = small_model()
    model.provenance = Provenance(origin="a large model", licence="CC BY-NC 4.0")
    save_model(model, Path("teacher"))
    Path("songs/album").mkdir(parents=True)
    for name, seed in {"album/one.flac": 1, "two.wav": 2, ".hidden.wav": 3}.items():
        soundfile.write(f"songs/{name}", sum(song(seed).values()).T, RATE)
    Path("songs/cover.jpg").write_bytes(b"")
    return model


def test_a_teachers_stems_are_trained_on_and_never_scored(workspace, corpus, teacher):
    settings = tiny(*TAUGHT, "data.licence=ours", "evaluate.engine=fast", "evaluate.examples=0")
    taught = open_version(workspace, prepare(workspace, settings).version)
    added = {each.name: each for each in taught.songs() if each.by_teacher}
    names = ["album_one", "two", *(each.name for each in corpus.songs("train"))]
    assert sorted(added) == sorted(f"{name} (teacher)" for name in names)
    assert ({each.split for each in added.values()}, taught.own_songs()) == ({"train"}, corpus.songs())
    mixture, two = soundfile.read("songs/two.wav", dtype="float32")[0][None], added["two (teacher)"]
    expected = Separator(teacher, settings.separate).separate(mixture, RATE)["vocals"]
    np.testing.assert_array_equal(taught.stem(two, "vocals"), expected)
    np.testing.assert_allclose(taught.mixture(two), mixture, atol=1e-6)

    train(workspace, settings, taught.version, Path("student"))
    source = load_model(Path("student")).provenance
    assert (source.licence, source.teacher_digest) == ("CC BY-NC 4.0; ours", model_digest(teacher))
    assert source.origin == f"distilled from the model {model_digest(teacher)} (a large model)"
    assert two.digest in source.trained_on
    registered = register(workspace, settings, Path("student"))
    assert get_version(workspace, "svs", registered.version).lineage.teacher_digest == model_digest(teacher)
    on_train = tiny("evaluate.split=train", "evaluate.engine=fast", "evaluate.examples=0")
    assert evaluate(workspace, on_train, taught.version, Path("scores"), model="student").tracks == 4


def test_an_ensemble_teaches_with_its_members_licences(workspace, corpus, teacher):
    both = average([teacher, small_model(seed=1)])
    save_model(both, Path("teacher"))
    settings = tiny(*TAUGHT)
    taught = open_version(workspace, prepare(workspace, settings).version)
    [two] = [each for each in taught.songs() if each.name == "two (teacher)"]
    expected = Separator(both, settings.separate).separate(taught.mixture(two), RATE)["vocals"]
    np.testing.assert_allclose(taught.stem(two, "vocals"), expected, atol=1e-5)
    assert taught.manifest.teacher.licence.startswith("CC BY-NC 4.0")


def test_a_song_is_separated_once_for_each_teacher(workspace, corpus, teacher, monkeypatch):
    calls, separate = [], Separator.separate
    monkeypatch.setattr(Separator, "separate", lambda *args: calls.append(1) or separate(*args))
    first = prepare(workspace, tiny(*TAUGHT)).version
    assert prepare(workspace, tiny(*TAUGHT, f"data.source={first}")).version == first
    assert len(calls) == 6
    soundfile.write("songs/three.wav", sum(song(4).values()).T, RATE)
    assert prepare(workspace, tiny(*TAUGHT)).version != first
    assert len(calls) == 7
    save_model(small_model(seed=1), Path("teacher"))
    prepare(workspace, tiny(*TAUGHT))
    assert len(calls) == 14


def test_a_copy_of_a_held_out_song_is_not_taught(workspace, teacher):
    made = synthetic.generate(SyntheticSettings(train_songs=6, test_songs=1), workspace.folder("sources"))
    shutil.copytree(made, "stems")
    plain = open_version(workspace, prepare(workspace, tiny("data.source=stems")).version)
    (held_out,) = plain.songs("test")
    soundfile.write("songs/leak.mp3", 0.5 * plain.mixture(held_out).T[5000:], held_out.sample_rate)
    prepared = prepare(workspace, tiny(*TAUGHT))
    assert f"leak seems to be test/{held_out.name}, and is left out." in prepared.warnings
    names = {each.name for each in open_version(workspace, prepared.version).songs()}
    assert names & {"leak (teacher)", "two (teacher)"} == {"two (teacher)"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["train.teacher=null"], "Set train.teacher"),
        (["stems=[all]"], "cannot teach bass, drums, other"),
        (["data.without_stems=teacher"], "holds no audio file"),
        (["data.without_stems=nowhere"], "data.without_stems: there is no nowhere"),
        (["data.without_stems=~song"], "data.without_stems: there is no ~song"),
    ],
)
def test_what_cannot_be_taught_is_refused(workspace, teacher, changes, message):
    write_source(Path("stems"), stems=FOUR_STEMS)
    with pytest.raises(UserError, match=message):
        prepare(workspace, tiny(*TAUGHT, *changes))


def test_a_teacher_is_never_ignored(workspace, corpus):
    with pytest.raises(UserError, match="prepared without it"):
        train(workspace, tiny("train.teacher=teacher"), corpus.version, Path("student"))
