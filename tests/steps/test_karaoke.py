"""Lead and backing vocals, from the songs to the gate."""

import json
from pathlib import Path

import numpy as np
import pytest

from svs.data.sampling import Sampler
from svs.data.stems import BACKING, KARAOKE, LEAD, parts_of, with_whole_vocals
from svs.data.versions.index import open_version
from svs.errors import UserError
from svs.evaluation.track_scores import stem_groups
from svs.models.base import Signature
from svs.models.factory import build_model
from svs.models.folder import load_model, model_digest, save_model
from svs.separation.separator import Separator
from svs.separation.stem_selection import StemSelection
from svs.settings.schema import AugmentSettings
from svs.steps.evaluate import evaluate
from svs.steps.prepare import prepare
from svs.steps.promote import promote
from svs.steps.register import register
from svs.steps.train import train
from svs.steps.verdict import fine_tuning_verdict
from svs.training.job import initial_model
from tests.commands import svs
from tests.data.helpers import ingested
from tests.songs import RATE, song, write_song, write_source
from tests.tiny import tiny, write_params

STEMS = (LEAD, "accompaniment", BACKING)
BOTH = [LEAD, BACKING]


@pytest.fixture
def source():
    """One song of each split has no backing vocals."""
    folder = write_source(Path("stems"), train=3, valid=3, test=2, stems=STEMS)
    for path in folder.glob(f"*/* 0/{BACKING}.wav"):
        path.unlink()
    return folder


def untrained(*stems, complete=False):
    signature = Signature(sample_rate=RATE, channels=1, stems=list(stems), complete=complete)
    return build_model(tiny().model, signature).eval()


def sampler(corpus, stems, **augment):
    return Sampler(
        [(corpus, one) for one in corpus.songs("train")], stems, 500, AugmentSettings(**augment), 0
    )


@pytest.mark.parametrize("remix", [0, 1])
def test_vocals_are_drawn_alike_from_whole_and_divided_songs(source, remix):
    whole, divided = (
        sampler(ingested(source, divided=divided)[1], ["vocals"], remix=remix, mix_audio=0.5)
        for divided in (False, True)
    )
    for ours, theirs in zip(divided.batch(0, range(8)), whole.batch(0, range(8)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_a_remix_keeps_the_backing_vocals_in_step_with_their_lead():
    for index in range(3):
        lead, band = song(index).values()
        write_song(Path(f"stems/train/{index}"), {LEAD: lead, BACKING: lead[:, ::-1], "accompaniment": band})
    write_song(Path("stems/valid/other"), song(9))
    corpus = ingested("stems", divided=True)[1]
    drawn = sampler(corpus, [*BOTH, KARAOKE], remix=1, speed=0, gain_db=0)
    mixtures, targets = drawn.batch(0, range(6))
    np.testing.assert_allclose(targets[:, 0] + targets[:, 2], mixtures, atol=1e-6)
    pairs = [np.concatenate([corpus.stem(one, stem) for stem in BOTH]) for one in corpus.songs("train")]
    excerpts = np.lib.stride_tricks.sliding_window_view(np.concatenate(pairs, axis=1), 16, axis=1)
    for voices in targets[:, :2, :, :16]:
        assert (excerpts == voices).all(axis=(0, 2)).any()

    pcm = np.empty((drawn.packing[0], 1, 500), drawn.packing[1])
    gains = np.empty((4, len(pcm)), np.float32)
    drawn.pack(0, 0, pcm, gains)
    np.testing.assert_allclose(np.tensordot(gains, pcm, 1)[:3], targets[0], atol=1e-6)


@pytest.mark.parametrize(
    ("stems", "complete", "files"),
    [
        ([LEAD], False, (LEAD, KARAOKE)),
        ([LEAD, KARAOKE], True, (LEAD, KARAOKE)),
        (BOTH, False, (*BOTH, "accompaniment")),
        (["accompaniment", BACKING, LEAD], True, (*BOTH, "accompaniment")),
        (["other", *BOTH], True, (*BOTH, "other")),
        ([LEAD, "drums"], False, (LEAD, "drums", "rest")),
    ],
)
def test_the_stems_add_up_to_the_song(stems, complete, files):
    separator = Separator(untrained(*stems, complete=complete), tiny().separate, "cpu")
    mixture = sum(song(0, seconds=0.3).values())
    found = separator.separate(mixture, RATE)
    picked = separator.default_selection.pick(mixture, found)
    assert tuple(picked) == files
    np.testing.assert_allclose(sum(picked.values()), mixture, atol=1e-6)
    np.testing.assert_allclose(found[LEAD] + found[KARAOKE], mixture, atol=1e-6)
    if BACKING in stems:
        np.testing.assert_allclose(found["vocals"], found[LEAD] + found[BACKING], atol=1e-6)
        np.testing.assert_allclose(found["vocals"] + found["accompaniment"], mixture, atol=1e-6)
    assert StemSelection.of(separator.model.signature, "rest").names == ("rest",)


def test_a_stored_stem_that_its_user_called_backing_vocals_stays_out_of_the_vocals():
    """A release stored such songs for `data.stem_names={backing_vocals: [BV]}`."""
    stored = [BACKING, "drums", "vocals"]
    assert parts_of("vocals", stored) == ["vocals"]
    assert parts_of("accompaniment", stored) == [BACKING, "drums"]
    assert with_whole_vocals(stored) == stored


def test_no_stem_is_scored_against_one_that_holds_it():
    assert stem_groups([LEAD, KARAOKE]) == [[LEAD, KARAOKE]]
    pairs = [["vocals", "accompaniment"], [LEAD, KARAOKE]]
    assert stem_groups([*BOTH, "vocals", "accompaniment", KARAOKE]) == [BOTH, *pairs]


def test_only_asking_for_the_lead_divides_the_vocals(workspace, source):
    whole = prepare(workspace, tiny("data.source=stems"))
    divided = prepare(workspace, tiny("data.source=stems", f"stems=[{LEAD}]"))
    assert whole.stems == ["accompaniment", "vocals"]
    assert (divided.stems, divided.warnings) == (sorted(STEMS), [])
    settled = f"data.stem_names={{{BACKING}: [{LEAD}]}}"
    assert prepare(workspace, tiny("data.source=stems", settled)).version == whole.version
    assert prepare(workspace, tiny("data.source=stems", "stems=[all]")).version == whole.version

    save_model(untrained(LEAD), Path("karaoke"))
    assert prepare(workspace, tiny("data.source=stems", "train.init=karaoke")).version == divided.version
    with pytest.raises(UserError, match="holds the vocals whole"):
        initial_model(tiny(f"stems=[{LEAD}]").job, open_version(workspace, whole.version))
    with pytest.raises(UserError, match="holds the vocals whole"):
        evaluate(workspace, tiny(), whole.version, Path("scores"), model="karaoke")
    with pytest.raises(UserError, match="vocals holds the lead"):
        initial_model(tiny(f"stems=[vocals, {LEAD}]").job, open_version(workspace, divided.version))


def test_a_vocals_model_is_tuned_to_the_lead_and_does_not_replace_its_champion(workspace, source):
    start = untrained("vocals")
    save_model(start, Path("start"))
    recipe = ["train.init=start", "fine_tune.learning_rate=0.02", "fine_tune.accumulate=1"]
    settings = tiny("data.source=stems", f"stems=[{LEAD}]", "evaluate.engine=fast", *recipe)
    version = prepare(workspace, settings).version
    trained = train(workspace, settings, version, Path("tuned"))
    tuned = load_model(Path("tuned"))
    assert trained.valid_sdr > trained.start_sdr + 1
    assert tuned.signature.stems == [LEAD]
    assert tuned.provenance.origin == "fine-tuned from start, a model of vocals"
    assert tuned.provenance.fine_tuning.start_digest == model_digest(start)
    verdict = fine_tuning_verdict(workspace, settings, version, Path("tuned"))
    assert (verdict.stem, verdict.songs) == (LEAD, 3)
    assert verdict.gain_db > 1

    write_params("evaluate.engine=fast")  # the model alone says that the vocals are to be divided
    svs("evaluate", "--model", "tuned", "--data", "stems", "--out", "scores")
    scores = json.loads(Path("scores/scores.json").read_text())
    assert scores["data_version"] == version
    for stem in (LEAD, KARAOKE):
        assert scores["floor"][stem]["SDR"] < scores["ceiling"][stem]["SDR"]
    assert list(scores["scores"]) == [LEAD, KARAOKE]

    save_model(untrained(*BOTH), Path("both"))
    for folder in ("start", "tuned", "both"):
        register(workspace, settings, Path(folder))
    promote(workspace, settings, "svs", 1, version, actor="test", force=True, reason="first")
    refused = promote(workspace, settings, "svs", 2, actor="test")
    assert not refused.promoted
    assert refused.summary.evidence.startswith("It lacks stems that version 1 gives: vocals, accompaniment.")
    compared = promote(workspace, settings, "svs", 3, version, actor="test")
    assert compared.figures.lead_stem == "vocals"
    assert f"does not give them: {LEAD}, {BACKING}, {KARAOKE}." in compared.reason
