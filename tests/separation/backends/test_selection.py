import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import soundfile
import torch

import svs as package
from svs.audio.read import read_audio
from svs.data.versions.index import open_version
from svs.errors import UserError
from svs.evaluation.metrics.sdr import track_sdr
from svs.models import msst_model
from svs.models.exchange.unet_authors import import_weights
from svs.models.folder import model_digest, save_model
from svs.separation.backends import openvino_runtime, selection
from svs.separation.backends.inference_copy import fold_batch_norms, quantizable_layers
from svs.separation.separator import Separator
from svs.settings.schema import SeparateSettings
from tests.commands import svs
from tests.models.networks import layers, narrow, noise, signature, tiny
from tests.separation.fake_models import Gains, perturbed, separator_of, small_model

SONG = noise(2, 20_000).numpy()


def decibels(found, expected):
    return 10 * np.log10(np.square(expected).sum() / (np.square(found - expected).sum() + 1e-30))


def vocals(model, **settings):
    return separator_of(model, **settings).separate(SONG, 8000)["vocals"]


@pytest.mark.parametrize(
    ("preset", "changes", "backend"),
    [
        ("unet-small", {"layers": 3}, "openvino"),
        ("unet-small", {"block": "tdc-rnn", "bands": None}, "openvino"),
        ("catnet-small", {}, "openvino"),
        ("dttnet-small", {}, "openvino"),
        ("ynet-small", {}, "openvino"),
        ("dgru-small", {"gru_dilation": 3}, "openvino"),
        ("unet-small", {"layers": 2}, "torch"),
        ("unet-small", {"layers": 3, "width": 8, "growth": 8}, "torch"),
        ("catnet-small", {}, "torch"),
        ("ynet-small", {}, "torch"),
        ("dgru-small", {}, "torch"),
    ],
)
def test_a_backend_matches_eager_and_does_not_modify_the_model(preset, changes, backend):
    model = perturbed(narrow(preset, signature(8000), **changes))
    digest = model_digest(model)
    expected = vocals(model, backend="eager")
    exact = separator_of(model, backend=backend, precision="fp32")
    assert exact.backend.name == backend
    assert decibels(exact.separate(SONG, 8000)["vocals"], expected) > 90
    assert decibels(vocals(model, backend=backend), expected) > 40
    assert model_digest(model) == digest


def test_folding_leaves_no_batch_norm_after_a_convolution():
    network = separator_of(narrow("catnet-small", signature(8000)), backend="torch").backend.network
    assert layers(network, torch.nn.BatchNorm2d) == []


@pytest.mark.parametrize(("machine", "name"), [("x86_64", "openvino"), ("arm64", "torch")])
def test_the_auto_backend_depends_on_the_cpu_architecture(machine, name, monkeypatch):
    monkeypatch.setattr(selection.platform, "machine", lambda: machine)
    assert separator_of(small_model()).backend.name == name


def test_a_model_inaccurate_in_bf16_runs_in_fp32_unless_bf16_is_requested(monkeypatch):
    def rounding_error(chunks):
        return 100 * (torch.matmul(chunks[..., None], torch.ones(1, 1))[..., 0].float() - chunks)

    monkeypatch.setattr(selection, "pick_precision", lambda *_: torch.bfloat16)
    robust = Gains({"vocals": 0.5})
    fragile = Gains({"vocals": 0.5}, extra=rounding_error)
    assert separator_of(robust).backend.precision == torch.bfloat16
    assert separator_of(fragile).backend.precision == torch.float32
    assert separator_of(fragile, precision="bf16").backend.precision == torch.bfloat16


def test_a_model_that_cannot_be_traced_runs_in_pytorch_or_is_refused(capfd):
    model = small_model()
    model.network.register_forward_hook(lambda _, inputs, output: (output.abs() + 1).digamma())
    assert separator_of(model).backend.name == "torch"
    with pytest.raises(UserError, match=r"openvino cannot run this model \(.*digamma.*Use auto"):
        separator_of(model, backend="openvino")
    with pytest.raises(UserError, match="does not run a gains model"):
        separator_of(Gains({"vocals": 1}), backend="openvino")
    assert capfd.readouterr().out == ""


def test_the_backend_falls_back_to_pytorch_without_openvino(monkeypatch):
    monkeypatch.setitem(sys.modules, "openvino", None)
    assert separator_of(small_model()).backend.name == "torch"


@pytest.mark.parametrize("file", [openvino_runtime.GRAPH_FILE, openvino_runtime.WEIGHTS_FILE])
def test_a_model_is_converted_once_and_again_if_the_cache_is_damaged(file, workspace, monkeypatch):
    convert = Mock(wraps=openvino_runtime.convert)
    monkeypatch.setattr(openvino_runtime, "convert", convert)

    def separate(seed):
        separator = Separator(small_model(seed), SeparateSettings(backend="openvino"), "cpu", workspace)
        assert separator.backend.name == "openvino"
        return separator.separate(SONG, 8000)["vocals"]

    first = separate(0)
    assert np.array_equal(separate(0), first)
    assert convert.call_count == 1
    [cached] = workspace.root.glob(f"cache/compiled/*/{file}")
    whole = cached.read_bytes()
    cached.write_bytes(whole[: len(whole) // 2].ljust(len(whole), b"\0"))  # zeroed weights would still load
    assert np.array_equal(separate(0), first)
    assert not np.array_equal(separate(1), first)
    assert convert.call_count == 3


def test_openvino_convolves_an_int8_model_in_integers_also_from_the_cache(workspace):
    model = small_model()
    model.int8_ranges = {name: [-4.0, 4.0] for name in quantizable_layers(fold_batch_norms(model))}
    for _ in ("converted", "cached"):
        separator = Separator(model, SeparateSettings(backend="openvino"), "cpu", workspace)
        operations = separator.backend.network.network.graph._compiled.get_runtime_model().get_ops()
        facts = [operation.get_rt_info() for operation in operations]
        convolutions = [each for each in facts if each["layerType"].astype(str) == "Convolution"]
        assert {each["runtimePrecision"].astype(str) for each in convolutions} == {"u8"}


def test_a_graph_that_disagrees_with_pytorch_is_not_used_even_from_the_cache(workspace, monkeypatch):
    run = openvino_runtime.OpenVinoGraph.__call__
    monkeypatch.setattr(openvino_runtime.OpenVinoGraph, "__call__", lambda *arguments: 1.1 * run(*arguments))
    for _ in ("converted", "cached"):
        separator = Separator(small_model(), SeparateSettings(backend="openvino"), "cpu", workspace)
        assert separator.backend.name == "eager"


def test_threads_can_share_a_separator():
    separator = separator_of(small_model())
    songs = [noise(1, 9000, seed=seed).numpy() for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda song: separator.separate(song, 8000)["vocals"], songs))
    assert np.array_equal(together, [separator.separate(song, 8000)["vocals"] for song in songs])


def test_the_cli_flag_and_the_load_argument_select_the_backend(workspace):
    model = small_model()
    save_model(model, Path("model"))
    soundfile.write("song.wav", SONG.T, 8000, subtype="FLOAT")
    assert package.load("model", backend="torch").backend.name == "torch"
    package.load("model", backend="openvino")
    assert not workspace.root.exists()
    svs("separate", "song.wav", "--model", "model", "--backend", "eager")
    assert np.array_equal(read_audio(Path("separated/song/vocals.wav"))[0], vocals(model, backend="eager"))
    assert "'openvino'" in svs("separate", "song.wav", "--backend", "openvimo", status=2).err


def test_openvinos_telemetry_is_never_loaded():
    save_model(small_model(), Path("model"))
    program = (
        "import sys, svs; sys.modules['openvino_telemetry'] = None; svs.load('model', backend='openvino');"
        "print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert "openvino" in loaded.split()
    assert "openvino.tools.ovc" not in loaded


@pytest.mark.slow
def test_on_real_music_the_default_agrees_with_eager(real_data, workspace):
    _, model = import_weights(real_data / "checkpoints/cac_tdc_17_vocals_top1.pt")
    corpus = open_version(
        workspace, svs("data", "prepare", real_data / "musdb-sample", "--json").json["version"]
    )
    [song] = corpus.songs()
    fast, eager = (
        separator_of(model, backend=backend).separate(corpus.mixture(song), 44_100)["vocals"]
        for backend in ("auto", "eager")
    )
    reference = corpus.stem(song, "vocals")
    assert decibels(fast, eager) >= 40
    assert track_sdr(reference, fast, 44_100) == pytest.approx(track_sdr(reference, eager, 44_100), abs=0.02)


@pytest.mark.parametrize(
    ("family", "changes"),
    [
        ("bs-roformer", {"block": "lstm-attention"}),
        ("mel-band-roformer", {}),
        ("mdx23c", {"norm": "batch"}),
        ("scnet", {}),
    ],
)
def test_a_family_of_msst_opens_without_a_pass_and_runs_in_slices(family, changes, monkeypatch):
    model = tiny(family, **changes).eval()
    digest = model_digest(model)
    chunks = noise(3, 2, model.chunk_samples)
    expected = separator_of(model, backend="eager").backend(chunks)
    passes = []
    model.network.register_forward_hook(lambda _, inputs, __: passes.append(len(inputs[0])))
    backend = separator_of(model, precision="fp32").backend
    assert (backend.name, passes) == ("torch", [])

    monkeypatch.setattr(msst_model, "VALUES_A_THREAD", 0)
    for sliced in layers(backend.network, msst_model.InSlices):
        sliced.values = 500
    assert decibels(backend(chunks).numpy(), expected.numpy()) > 100
    assert passes == [1, 1, 1]
    assert model_digest(model) == digest
    assert all(weight.requires_grad for weight in model.parameters())
    ours, theirs = ({weight.data_ptr() for weight in each.parameters()} for each in (backend.network, model))
    assert len(ours & theirs) > len(ours) / 2  # no second copy of the weights


@pytest.mark.parametrize("family", ["mel-band-roformer", "scnet"])
def test_bf16_is_tried_on_one_second_of_a_long_chunk(family, monkeypatch):
    monkeypatch.setattr(selection, "pick_precision", lambda *_: torch.bfloat16)
    model = tiny(family, seconds=30)
    lengths = []
    model.register_forward_hook(lambda _, inputs, __: lengths.append(inputs[0].shape[-1]))
    assert separator_of(model).backend.name == "torch"
    assert lengths == [8000, 8000]


def test_a_roformers_weights_are_converted_to_bf16_once_with_the_same_result():
    model = tiny("mel-band-roformer").eval()
    chunks = noise(1, 2, model.chunk_samples)
    backend = separator_of(model, precision="bf16").backend
    assert {layer.weight.dtype for layer in layers(backend.network, torch.nn.Linear)} == {torch.bfloat16}
    assert {weight.dtype for weight in model.parameters()} == {torch.float32}
    in_fp32 = separator_of(model, precision="fp32").backend.network
    assert torch.equal(backend(chunks), replace(backend, network=in_fp32)(chunks))
