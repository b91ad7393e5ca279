"""`svs evaluate`, from a source of stems to the files it writes."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import soundfile

from svs.audio.read import read_audio
from svs.audio.write import write_audio
from svs.environment import musdb_for_museval
from svs.evaluation import model_estimates, scoring
from svs.evaluation.metrics.bss_eval import bss_eval
from svs.evaluation.results import read_evaluation
from svs.models.folder import load_model, model_digest, save_model
from svs.tracking.mlflow_runs import client
from tests.commands import svs
from tests.songs import FOUR_STEMS, RATE, TWO_STEMS, song, write_song, write_source
from tests.tiny import write_params


@pytest.fixture(autouse=True)
def _params(workspace):
    write_params("evaluate.engine=fast")


def write_pair(name, parts, estimated=None, split="test"):
    """A song in `data`, and in `estimates` those of its stems with a tenth of the others left in."""
    write_song(Path("data", split, name), parts)
    parts = {stem: read_audio(Path("data", split, name, f"{stem}.wav"))[0] for stem in parts}
    noise = np.random.default_rng(0).normal(0, 0.002, next(iter(parts.values())).shape).astype(np.float32)
    got = {stem: 0.9 * parts[stem] + 0.1 * sum(parts.values()) + noise for stem in estimated or parts}
    for stem, samples in got.items():
        write_audio(Path("estimates", name, f"{stem}.wav"), samples, RATE)
    return parts, got


def evaluate(*options, status=0):
    return svs(
        "evaluate", "--data", "data", "--estimates", "estimates", "--out", "out", *options, status=status
    )


def medians(wanted, got):
    """The expected median scores of the first stem."""
    scores = np.nanmedian(bss_eval(wanted, got, RATE, "fast")[:, 0], axis=-1)
    return pytest.approx(scores.tolist(), abs=1e-3)


def bss(scores):
    return [scores[metric] for metric in ("SDR", "SIR", "SAR", "ISR")]


@pytest.mark.parametrize("engine", ["museval", "fast"])
def test_musevals_expected_scores_are_reproduced(real_data, engine):
    name, rng = "Music Delta - 80s Rock", np.random.RandomState(0)
    shape = read_audio(next((real_data / "musdb-sample").rglob("*.stem.mp4")))[0].T.shape
    for stem in TWO_STEMS:
        write_audio(Path("estimates/train", name, f"{stem}.wav"), rng.random(shape).T, 44_100)
    done = evaluate("--data", real_data / "musdb-sample", "--engine", engine, "--json")
    assert "no test tracks" in done.err

    found, expected = (
        {
            target["name"]: [bss(frame["metrics"]) for frame in target["frames"]]
            for target in json.loads(path.read_text())["targets"]
        }
        for path in (Path("out/museval/train", f"{name}.json"), real_data / "museval-expected.json")
    )
    assert found.keys() == expected.keys()
    for stem, frames in expected.items():
        np.testing.assert_allclose(found[stem], frames, atol=0.1)
        assert bss(done.json["scores"][stem]) == pytest.approx(np.median(frames, axis=0), abs=0.1)


@pytest.mark.slow
def test_museval_in_parallel_writes_what_museval_reads():
    for index in range(3):
        parts = song(index, seconds=3 + index)
        parts["vocals"][:, :RATE] = 0
        write_pair(f"song {index}", parts)
    printed = evaluate("--engine", "museval", "--set", "evaluate.workers=2", "--json").json
    stored = read_evaluation(Path("out"))
    assert printed == {**stored.model_dump(), "plugins": [], "report": str(Path("out/report.html").resolve())}
    assert (stored.tracks, stored.split, stored.engine, stored.notes) == (3, "test", "museval", [])

    with musdb_for_museval():
        import museval

    store = museval.EvalStore()
    store.add_eval_dir("out/museval")
    for (stem, metric), score in store.agg_frames_tracks_scores().items():
        assert stored.scores[stem][metric] == pytest.approx(score, abs=1e-4)
    assert len(store.df) == (3 + 4 + 5) * 2 * 4
    for metric in ("SDR", "GNSDR", "SI-SNR"):
        floor, score, ceiling = (t["vocals"][metric] for t in (stored.floor, stored.scores, stored.ceiling))
        assert floor < score < ceiling


def test_four_stems_are_scored_as_in_sisec():
    parts, got = write_pair("song", song(0, FOUR_STEMS))
    scores = evaluate("--json").json["scores"]
    assert list(scores) == ["vocals", "bass", "drums", "other", "accompaniment"]
    assert bss(scores["other"]) == medians([*parts.values()][::-1], [*got.values()][::-1])
    wanted, given = ([s["vocals"], s["drums"] + s["bass"] + s["other"]] for s in (parts, got))
    assert bss(scores["vocals"]) == medians(wanted, given)
    assert bss(scores["accompaniment"]) == medians(wanted[::-1], given[::-1])


def test_accompaniment_is_derived_from_a_vocals_only_estimate():
    parts, got = write_pair("song", song(0, FOUR_STEMS), ["vocals"])
    mixture, scores = sum(parts.values()), evaluate("--json").json["scores"]
    assert list(scores) == ["vocals", "accompaniment"]
    wanted, given = ([mixture - stems["vocals"], stems["vocals"]] for stems in (parts, got))
    assert bss(scores["accompaniment"]) == medians(wanted, given)


def test_stems_that_are_not_estimated_still_interfere():
    write_pair("song", song(0, ("harp", "kazoo", "drums")), ["harp"])
    shutil.copy("estimates/song/harp.wav", "estimates/song/oboe.wav")
    found = evaluate("--json", "--set", "evaluate.extra_metrics=[stoi]").json
    assert list(found["scores"]) == ["harp"]
    assert 10 < found["scores"]["harp"]["SIR"] < 25
    assert 0 < found["scores"]["harp"]["STOI"] < 1
    assert found["notes"] == ["Not scored, because the data has no such stem: oboe."]


def test_the_best_scaled_mixture_scores_the_floor_in_the_same_windows():
    parts = song(0, seconds=5)
    parts["vocals"][:, : 3 * RATE] = 0
    parts, _ = write_pair("song", parts)
    mixture = sum(parts.values())
    for stem, wanted in parts.items():
        scaled = mixture * np.vdot(mixture, wanted) / np.vdot(mixture, mixture)
        write_audio(Path(f"estimates/song/{stem}.wav"), scaled, RATE)
    found = evaluate("--json").json
    for stem, floor in found["floor"].items():
        assert {metric: found["scores"][stem][metric] for metric in floor} == pytest.approx(floor, abs=1e-3)


def test_an_instrumental_is_left_out_of_the_vocals_scores():
    write_pair("a song", song(0))
    write_pair("an instrumental", song(1) | {"vocals": np.zeros((1, 2 * RATE), np.float32)})
    found = evaluate("--json").json
    sung, instrumental = (track["scores"] for track in found["per_track"])
    assert set(instrumental["vocals"].values()) == {None}
    assert found["scores"]["vocals"] == pytest.approx(sung["vocals"])
    assert [metric for metric, score in instrumental["accompaniment"].items() if score is None] == [
        "SIR",
        "GNSDR",
    ]


def test_windows_skipped_because_of_a_silent_estimate_get_a_warning():
    _, got = write_pair("song", song(0, seconds=4))
    got["vocals"][:, : 2 * RATE] = 0
    write_audio(Path("estimates/song/vocals.wav"), got["vocals"], RATE)
    assert "leaves out 2 one-second window(s)" in evaluate().err
    assert "leaves out 2 one-second window(s)" in Path("out/report.html").read_text()


def test_a_rerun_scores_only_what_changed(workspace, monkeypatch):
    calls = []
    for function in ("score_track", "score_bounds"):
        real = getattr(scoring, function)
        monkeypatch.setattr(
            scoring, function, lambda *a, f=real: calls.append((f.__name__, a[1].name)) or f(*a)
        )
    _, got = write_pair("one", song(0))
    write_pair("two", song(1))
    first = evaluate("--json").json
    assert len(calls) == 4
    assert evaluate("--json").json == first
    assert len(calls) == 4

    write_audio(Path("estimates/one/vocals.wav"), got["vocals"] / 2, RATE)
    changed = evaluate("--json").json
    assert calls[4:] == [("score_track", "one")]
    assert changed["scores"]["vocals"]["SDR"] < first["scores"]["vocals"]["SDR"] - 3

    for entry in (workspace.root / "cache/evaluation").glob("*/*.json"):
        entry.write_text("{")
    assert evaluate("--json").json == changed


def test_a_model_scores_as_its_separated_files_do(workspace, monkeypatch):
    write_source(Path("data"), test=3)
    svs("train", "--data", "data", "--out", "model")
    monkeypatch.setattr(scoring, "BATCH_SAMPLES", 1)  # a batch a track
    command = ["evaluate", "--data", "data", "--model", "model", "--out", "out", "--json"]
    found, model = svs(*command).json, load_model(Path("model"))
    assert found["model_digest"] == model_digest(model)
    logged = client(workspace).get_run(model.provenance.run_id).data.metrics
    assert logged["test_vocals_GNSDR"] == found["scores"]["vocals"]["GNSDR"]
    assert not list((workspace.root / "cache/evaluation").glob(".draft*"))

    for folder in Path("data/test").iterdir():
        mixture = sum(read_audio(folder / f"{stem}.wav")[0] for stem in TWO_STEMS)
        for stem, samples in model_estimates.Separator(model).separate(mixture, RATE).items():
            write_audio(Path("estimates", folder.name, f"{stem}.wav"), samples, RATE)
    assert evaluate("--json").json["scores"]["vocals"] == pytest.approx(found["scores"]["vocals"], abs=0.02)

    assert "trained on 4 of these 4 tracks" in svs(*command, "--split", "train").err

    model.provenance = model.provenance.model_copy(update={"run_id": "0" * 32})  # of another workspace
    save_model(model, Path("model"))
    monkeypatch.delattr(model_estimates.Separator, "separate")
    assert svs(*command).json == found


def test_the_fast_engine_scores_estimates_without_the_heavy_libraries():
    write_pair("song", song(0))
    options = ["--data", "data", "--estimates", "estimates", "--out", "out"]
    command = [sys.executable, "-X", "importtime", "-m", "svs", "evaluate", *options]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert imported & {"numpy", "torch", "mlflow", "museval"} == {"numpy"}


@pytest.mark.slow
def test_a_killed_evaluation_leaves_no_workers_or_output_and_resumes(workspace):
    for index in range(12):
        write_pair(f"song {index}", song(index, channels=2))
    options = ["--engine", "museval", "--set", "evaluate.workers=2"]
    paths = ["--data", "data", "--estimates", "estimates", "--out", "out"]
    process = psutil.Popen([sys.executable, "-m", "svs", "evaluate", *paths, *options])
    cache = workspace.root / "cache/evaluation"
    while not (kept := {path: path.stat().st_mtime_ns for path in cache.glob("scores/[!.]*.json")}):
        assert process.poll() is None
        time.sleep(0.05)
    workers = process.children()
    process.kill()
    process.wait()
    _, left = psutil.wait_procs(workers, timeout=10)
    assert len(workers) >= 2
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in left)
    assert list(cache.glob(".draft*"))
    assert not Path("out").exists()

    assert evaluate(*options, "--json").json["tracks"] == 12
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert not list(cache.glob(".draft*"))


def rewrite(samples, rate=RATE):
    return lambda: soundfile.write("estimates/two/vocals.wav", samples, rate, subtype="FLOAT")


def misname():
    for path in list(Path("estimates").glob("*/*.wav")):
        path.rename(path.with_stem(f"{path.stem}_out"))


FAULTS = {
    "no folder estimates": lambda: shutil.rmtree("estimates"),
    "no estimates for the test track 'two'": lambda: shutil.rmtree("estimates/two"),
    "two has no vocals.wav": lambda: Path("estimates/two/vocals.wav").unlink(),
    "vocals.wav is not audio": lambda: Path("estimates/two/vocals.wav").write_text("words"),
    "holds both": lambda: shutil.copy("estimates/two/vocals.wav", "estimates/two/vocals.flac"),
    "at 16000 Hz, but its reference": rewrite(np.ones(4 * RATE), 2 * RATE),
    "2 channel(s)": rewrite(np.ones((2 * RATE, 2))),
    "lasts 1.00 s, but its reference lasts 2.00 s": rewrite(np.ones(RATE)),
    "not numbers": rewrite(np.full(2 * RATE, np.nan)),
    "nothing to score": misname,
}


@pytest.mark.parametrize("message", FAULTS)
def test_faulty_estimates_are_refused(message):
    write_pair("one", song(0))
    write_pair("two", song(1))
    FAULTS[message]()
    assert message in evaluate(status=2).err
    assert not Path("out").exists()


def test_an_estimate_a_few_samples_short_is_padded():
    _, got = write_pair("song", song(0))
    write_audio(Path("estimates/song/vocals.wav"), got["vocals"][:, :-5], RATE)
    assert evaluate("--json").json["scores"]["vocals"]["SDR"] > 10


def test_invalid_options_are_rejected():
    write_pair("song", song(0))
    assert "either --model" in evaluate("--model", "champion", status=2).err
    assert "either --model" in svs("evaluate", "--out", "out", status=2).err
    assert "Did you mean 'museval'" in evaluate("--engine", "museeval", status=2).err
    assert "no valid tracks. Use --split test" in evaluate("--split", "valid", status=2).err
    assert "already holds other files" in evaluate("--out", "data", status=2).err
