"""A model whose stems are not those that svs would read in the songs."""

from pathlib import Path

import pytest
import torch

from svs.data.versions.index import open_version
from svs.models.base import Signature
from svs.models.factory import build_model
from svs.models.folder import load_model, save_model
from svs.steps.prepare import prepare
from svs.training.job import initial_model
from tests.commands import svs
from tests.songs import FOUR_STEMS, RATE, TWO_STEMS, write_source
from tests.tiny import tiny, write_params

KIT = ("kick", "snare")
TRAIN = ["train", "--data", "songs", "--init", "start", "--steps", 1, "--out", "tuned"]


@pytest.fixture(autouse=True)
def _params(workspace):
    write_params("fine_tune.batch_size=1", "train.validations=1")


def start_model(stems):
    signature = Signature(sample_rate=RATE, channels=1, stems=list(stems), complete=True)
    model = build_model(tiny().model, signature).eval()
    save_model(model, Path("start"))
    return model


def write_songs(stems):
    write_source(Path("songs"), train=1, valid=1, test=0, seconds=1.0, stems=stems)


def prepared(workspace, *assignments, models=()):
    return open_version(
        workspace, prepare(workspace, tiny("data.source=songs", *assignments), models).version
    )


def test_a_model_of_kick_and_snare_is_tuned_on_files_of_those_names():
    start_model(KIT)
    write_songs(KIT)
    svs(*TRAIN)
    assert load_model(Path("tuned")).signature.stems == list(KIT)
    assert "snare" in svs("data", "check", "songs", "--set", "train.init=start").out


def test_finer_stems_are_known_wherever_they_are_asked_for(workspace):
    start_model(["kick", "hi_hat"])
    write_songs(["Kick", "Hi-Hat", "vocals"])
    finer = ["hi_hat", "kick", "vocals"]
    assert prepared(workspace).stems == ["drums", "vocals"]
    assert prepared(workspace, models=["start"]).stems == finer
    assert prepared(workspace, "stems=[kick, hi_hat]").stems == finer
    assert prepared(workspace, "train.init=start", "data.stem_names={drums: Kick}").stems == [
        "drums",
        "hi_hat",
        "vocals",
    ]


def test_a_finer_stem_gets_the_files_of_all_its_microphones(workspace):
    write_songs(["Kick In", "Kick Out", "03_Snare 2", "Toms"])
    assert prepared(workspace, "stems=[kick, snare]").stems == ["drums", "kick", "snare"]


def test_a_model_of_the_usual_stems_leaves_the_data_version_as_it_is(workspace):
    start_model(FOUR_STEMS)
    write_songs(["vocals", "Bass Drum", "Organ", "bass"])
    assert prepared(workspace, "train.init=start").version == prepared(workspace).version


def test_a_model_of_four_stems_is_tuned_on_the_vocals_that_there_are(workspace):
    start = start_model(FOUR_STEMS)
    write_songs(TWO_STEMS)
    shown = " ".join(svs(*TRAIN).err.split())
    assert "only vocals. The starting model, start, also gives drums, bass, other" in shown
    tuned = load_model(Path("tuned")).signature
    assert (tuned.stems, tuned.complete) == (["vocals"], False)

    narrowed = initial_model(tiny("train.init=start").job, prepared(workspace), start)
    mixture = torch.randn(1, 1, start.chunk_samples)
    torch.testing.assert_close(narrowed(mixture), start(mixture)[:, :1])


def test_a_model_with_none_of_the_songs_stems_is_named_in_the_refusal():
    start_model(KIT)
    write_songs(TWO_STEMS)
    shown = " ".join(svs(*TRAIN, status=2).err.split())
    assert (
        "The starting model gives kick, snare, and the training songs have only accompaniment, vocals"
        in shown
    )
    svs(*TRAIN, "--set", "stems=[all]")
