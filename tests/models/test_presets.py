import pytest

from svs.models.factory import presets
from svs.models.folder import load_model
from svs.steps.configure import configure
from svs.training.recipe import Recipe
from tests.commands import svs
from tests.models.networks import NARROW
from tests.songs import FOUR_STEMS, write_source

EXACT = {
    "tdc-17": 535_924,
    "tdc-17-flat": 516_340,
    "tdc-3": 87_940,
    "tdf-17": 2_830_912,
    "tdf-17-hidden": 1_437_488,
    "tdf-3": 1_187_316,
    "tfc-17": 1_564_660,
    "tfc-17-freq": 1_555_444,
    "tdc-rnn-17": 2_077_320,
    "tfc-tdf-7": 992_100,
    "tfc-tdf-17": 1_930_840,
    "tfc-tdf-large": 2_232_132,
    "dttnet": 4_958_468,
}


def test_the_listing_gives_exact_parameter_counts():
    listed = {row["name"]: row for row in svs("models", "presets", "--json").json}
    assert list(listed) == list(presets())
    assert {name: listed[name]["parameters"] for name in EXACT} == EXACT
    assert round(listed["tfc-tdf-7-mag"]["parameters"] / 1e6, 2) == 0.99
    assert round(listed["tfc-tdf-large-mag"]["parameters"] / 1e6, 1) == 2.2
    assert all((row["published_sdr"] is None) == name.endswith("-small") for name, row in listed.items())


def test_the_table_labels_scores_as_published():
    shown = svs("models", "presets").out
    assert "Published" in shown
    assert any(line.split()[:3] == ["dttnet", "4,958,468", "10.12"] for line in shown.splitlines())


@pytest.mark.parametrize(
    ("preset", "optimizer", "learning_rate", "batch_size", "remix", "mix_audio"),
    [
        ("catnet", "adam", 0.001, 12, 1, 1),
        ("ynet", "adam", 0.0001, 16, 0, 0),
        ("dgru", "adam", 0.001, 5, 1, 0),
        ("dttnet", "adamw", 0.0002, 16, 1, 0),
    ],
)
def test_a_preset_uses_its_papers_recipe(preset, optimizer, learning_rate, batch_size, remix, mix_audio):
    train = configure(preset=preset).settings.train
    assert (train.loss, train.schedule, train.clip_norm) == ("native", "constant", None)
    assert (train.optimizer, train.learning_rate, train.batch_size) == (optimizer, learning_rate, batch_size)
    assert (train.augment.remix, train.augment.mix_audio, train.augment.gain_db) == (remix, mix_audio, 0)


def test_a_preset_sets_non_model_settings_and_the_user_can_override_them():
    dgru = configure(preset="dgru").settings
    assert (dgru.stems, dgru.model["wiener_iterations"]) == (["all"], 1)
    assert configure(preset="ynet").settings.data.channels == 1
    assert configure(preset="dgru", assignments=["stems=[vocals]"]).settings.stems == ["vocals"]


@pytest.mark.parametrize("preset", presets())
def test_every_preset_has_valid_training_settings(preset):
    assert Recipe.of(configure(preset=preset).settings.train).learning_rate(0.5, 0) > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "stems", "channels"),
    [
        ("catnet", ["vocals"], 2),
        ("ynet", ["vocals"], 1),
        ("dgru", sorted(FOUR_STEMS), 2),
        ("dttnet", ["vocals"], 2),
    ],
)
def test_a_papers_whole_recipe_trains(preset, stems, channels, tmp_path):
    songs = write_source(tmp_path / "songs", train=2, valid=1, test=0, stems=FOUR_STEMS, channels=2)
    changes = {f"model.{key}": value for key, value in NARROW[preset].items()} | {"train.batch_size": 1}
    assignments = [f"--set={key}={value}" for key, value in changes.items()]
    svs("train", "--data", songs, "--preset", preset, *assignments, "--steps", 2, "--out", "model")
    model = load_model(tmp_path / "model")
    assert (model.signature.stems, model.signature.channels, model.provenance.steps) == (stems, channels, 2)
