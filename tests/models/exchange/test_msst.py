"""Importing and exporting MSST's files, against what MSST itself computes and stores."""

import json
import re
import shlex
import shutil
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
import yaml
from safetensors.torch import save_file

from svs.errors import UserError
from svs.models.base import Chunking
from svs.models.exchange.msst import export_msst, import_msst, msst_state_dict
from svs.models.exchange.msst_config import outline_from_config, read_config
from svs.models.exchange.msst_config_writer import config_of, write_config
from svs.models.exchange.msst_keys import family_of
from svs.models.factory import build_without_weights, presets
from svs.models.folder import load_model, model_digest, save_model
from svs.models.msst_model import AS_PUBLISHED
from tests.commands import svs
from tests.models.networks import decibels, noise, signature, tiny

ONE = torch.ones(1)
UNWRITTEN = {"flash_attn", "dim_freqs_in"}  # of MSST's model section: they change no output


@pytest.fixture
def pretrained(real_data):
    return real_data / "pretrained"


def agreement_with_msst(model, folder):
    audio = torch.from_numpy(soundfile.read(folder / "short.flac", dtype="float32")[0].T)
    expected = torch.from_numpy(np.load(folder / "short_forward.npy"))
    with torch.inference_mode():
        stems = model(audio[None])[0, ..., : expected.shape[-1]]
    return min(decibels(*pair) for pair in zip(stems, expected, strict=True))


def published(family, audio=None, **changes):
    return tiny(family, audio, **AS_PUBLISHED | changes).eval()


def write_files(family, weights=None, **sections):
    """`model.ckpt` and `model.yaml` of a tiny model, with changes. A YAML value of None removes its key."""
    model = published(family)
    torch.save(msst_state_dict(model) | (weights or {}), "model.ckpt")
    document = config_of(model)
    for part, changes in sections.items():
        document[part] = {
            key: value for key, value in (document[part] | changes).items() if value is not None
        }
    write_config(document, Path("model.yaml"))
    return model


def imported():
    return import_msst(Path("model.ckpt"), Path("model.yaml"))


def refusal():
    message = svs("models", "import", "model.ckpt", "--config", "model.yaml", "--out", "model", status=2).err
    assert not Path("model").exists()
    return " ".join(message.split())


@pytest.mark.parametrize(
    ("name", "stems", "chunk", "chunking"),
    [
        ("bs_roformer", ["vocals"], 26_460, Chunking(13_230, 2646, False)),
        ("mel_band_roformer", ["vocals"], 26_460, Chunking(6615, 2646, False)),
        ("mdx23c", ["vocals", "accompaniment"], 24_320, Chunking(6080, 2432, False)),
        ("scnet", ["vocals", "accompaniment"], 30_000, Chunking(15_000, 3000, True)),
    ],
)
def test_a_model_computes_what_msst_does_also_after_export(name, stems, chunk, chunking, pretrained):
    folder = pretrained / name
    files = [folder / "model.ckpt", "--config", folder / "config.yaml"]
    result = svs("models", "import", *files, "--out", "model", "--json").json
    model = load_model(Path("model"))
    assert (result["family"], result["stems"]) == (name.replace("_", "-"), stems)
    assert (model.chunk_samples, model.chunking) == (chunk, chunking)
    assert agreement_with_msst(model, folder) > 90

    config = svs("models", "export", "model", "--out", "back.ckpt", "--json").json["config"]
    again = import_msst(Path("back.ckpt"), Path(config))
    assert agreement_with_msst(again, folder) > 90
    assert model_digest(again) == model_digest(model)
    torch.testing.assert_close(torch.load("back.ckpt"), dict(torch.load(files[0])), atol=0, rtol=0)
    # As MSST reads the two: tuples stay tuples, and numbers numbers.
    ours, theirs = (yaml.full_load(Path(path).read_text()) for path in (config, files[2]))
    assert ours["model"].items() >= {k: v for k, v in theirs["model"].items() if k not in UNWRITTEN}.items()
    assert isinstance(ours["training"]["lr"], float)


@pytest.mark.parametrize(
    ("file", "name", "least"),
    [
        ("mdx23c_training.ckpt", "mdx23c", 90),
        ("last_mdx23c.ckpt", "mdx23c", 90),
        ("bs_roformer_fp16_prefixed.ckpt", "bs_roformer", 55),
    ],
)
def test_wrapped_weights_are_found(file, name, least, pretrained):
    model = import_msst(pretrained / "wrappers" / file, pretrained / name / "config.yaml")
    assert {tensor.dtype for tensor in model.state_dict().values()} == {torch.float32}
    assert agreement_with_msst(model, pretrained / name) > least


@pytest.mark.parametrize(
    ("name", "preset"),
    [
        ("bs_roformer_viperx_ep_317", "bs-roformer"),
        ("mel_band_roformer_kim", "mel-band-roformer"),
        ("mdx23c_vocals", "mdx23c"),
        ("scnet_small", "scnet"),
        ("scnet_xl", "scnet-xl"),
    ],
)
def test_a_public_configuration_and_its_preset_have_the_listed_keys_and_shapes(name, preset, pretrained):
    path = pretrained / "full-size" / f"{name}.json"
    listed = json.loads(path.read_text())
    model = outline_from_config(family_of(listed["shapes"], path), listed["config"], path)
    assert {key: list(tensor.shape) for key, tensor in msst_state_dict(model).items()} == listed["shapes"]
    assert model.count_parameters() == listed["parameters"]
    of_preset = build_without_weights(presets()[preset].model, model.signature)
    assert config_of(of_preset)["model"] == config_of(model)["model"]
    assert (of_preset.chunk_samples, of_preset.chunking.step) == (model.chunk_samples, model.chunking.step)
    if bands := listed.get("mel_bands_first_and_last_bin"):
        assert [[band[0], band[-1]] for band in model.band_ranges()] == bands


@pytest.mark.parametrize(
    ("family", "channels", "stems", "changes"),
    [
        ("bs-roformer", 1, ["accompaniment"], {"skip_connections": True, "depth": 3, "zero_dc": False}),
        ("bs-roformer", 2, ["drums", "other"], {"window_length": 201, "hop": 147, "stft_normalized": True}),
        ("mel-band-roformer", 2, ["drums"], {"time_layers": 2, "mask_layers": 3, "training_seconds": 1.0}),
        ("mdx23c", 2, ["vocals"], {"norm": "batch", "activation": "relu", "scale": [1, 2], "bins": 96}),
        ("mdx23c", 2, ["other"], {"norm": "group", "groups": 2, "activation": "elu", "elu_alpha": 0.5}),
        ("scnet", 1, ["vocals"], {"band_kernels": [5, 4, 8], "band_strides": [1, 2, 8], "lstm_expansion": 2}),
    ],
)
def test_other_settings_survive_export_and_import(family, channels, stems, changes):
    model = published(family, signature(8000, channels, stems), **changes)
    export_msst(model, Path("model.ckpt"))
    again, mixture = imported(), noise(1, channels, 3001)
    assert again.signature.stems == stems
    assert (again.chunk_samples, again.training_samples) == (model.chunk_samples, model.training_samples)
    assert torch.equal(again(mixture), model(mixture))


@pytest.mark.parametrize(
    ("instruments", "target", "stems", "complete"),
    [
        (["Vocals", "Instrumental"], "Instrumental", ["accompaniment"], False),
        (["other", "vocals"], "other", ["accompaniment"], False),
        (["other", "vocals"], None, ["accompaniment", "vocals"], True),
        (["drums", "bass", "other", "vocals"], "other", ["other"], False),
        (["Drums", "Bass", "Other", "Vocals"], None, ["drums", "bass", "other", "vocals"], True),
        (["vocals", "drums"], None, ["vocals", "drums"], False),
        (["No Reverb", "Reverb/Echo"], None, ["no_reverb", "reverb_echo"], False),
    ],
)
def test_the_stems_are_the_networks_outputs_under_our_names(instruments, target, stems, complete):
    document = config_of(published("mdx23c"))
    document["training"] |= {"instruments": instruments, "target_instrument": target}
    found = outline_from_config("mdx23c", document, Path("model.yaml")).signature
    assert (found.stems, found.complete) == (stems, complete)


@pytest.mark.parametrize(
    ("target", "other_fix", "files", "notice"),
    [
        ("other", False, ["other", "rest"], "taken as what is neither vocals, drums nor bass"),
        ("other", True, ["accompaniment", "vocals"], None),
        ("other", None, ["accompaniment", "vocals"], "taken as the whole accompaniment"),
        ("vocals", False, ["accompaniment", "vocals"], None),
        ("karaoke", False, ["karaoke", "rest"], "rename it `lead_vocals`"),
    ],
)
def test_other_fix_says_what_other_is_and_a_guess_is_announced(target, other_fix, files, notice, workspace):
    instruments = ["karaoke" if target == "karaoke" else "vocals", "other"]
    training = {"instruments": instruments, "target_instrument": target, "other_fix": other_fix}
    write_files("mdx23c", training=training)
    shown = " ".join(
        svs("models", "import", "model.ckpt", "--config", "model.yaml", "--out", "m").err.split()
    )
    assert notice in shown if notice else "taken as" not in shown
    soundfile.write("song.wav", np.full(100, 0.1), 8000)
    svs("separate", "song.wav", "--model", "m", "--backend", "eager")
    assert sorted(path.stem for path in Path("separated/song").iterdir()) == files


def test_both_outputs_beside_vocals_are_a_guess_unless_svs_exported_them(caplog):
    document = config_of(published("mdx23c", signature(stems=["vocals", "accompaniment"])))
    for changes, is_guess in [({}, False), ({"other_fix": False}, True)]:
        document["training"] |= changes
        found = outline_from_config("mdx23c", document, Path("model.yaml")).signature
        assert (found.stems, "taken as" in caplog.text) == (["vocals", "accompaniment"], is_guess)


def test_a_checkpoint_in_place_of_a_model_gets_an_import_command_that_works(workspace):
    write_files("mdx23c")
    Path("my files").mkdir()
    Path("model.ckpt").rename("my files/big one.ckpt")
    Path("model.yaml").rename("my files/config.yaml")
    soundfile.write("song.wav", np.full(100, 0.1), 8000)
    command = "svs models import 'my files/big one.ckpt' --config 'my files/config.yaml' --out 'big one'"
    for arguments in (
        ["separate", "song.wav", "--model"],
        ["serve", "--model"],
        ["plan", "--init"],
        ["models", "register"],
        ["models", "export"],
    ):
        message = svs(*arguments, "my files/big one.ckpt", status=2).err
        assert f"`{command}`" in " ".join(message.split()), arguments
    svs(*shlex.split(command)[1:])
    assert load_model(Path("big one")).family == "mdx23c"


@pytest.mark.parametrize(
    ("files", "given", "remedy"),
    [
        ("a.ckpt params.yaml", "a.ckpt", "import a.ckpt --config ITS_CONFIG.yaml --out a`"),
        ("a.safetensors a.yml b.yaml", "a.safetensors", "import a.safetensors --config a.yml --out a`"),
        ("a.ckpt a.yaml", "a.yaml", "import a.ckpt --config a.yaml --out a`"),
        ("a.th bag.yaml", "a.th", "import a.th --out a`"),
        ("a.th bag.yaml", "bag.yaml", "import bag.yaml --out bag`"),
        ("umx/bass.pth umx/vocals.pth", "umx", "import umx --out umx-model`"),
        ("kim/a.ckpt kim/b.yaml", "kim", "import kim/a.ckpt --config kim/b.yaml --out kim-model`"),
        ("m/model.json m/weights.safetensors", "m/weights.safetensors", "Give the folder that it is in, m."),
        ("m/weights.safetensors", "m", "Restore that file"),
        ("a.onnx", "a.onnx", "does not read it"),
        ("a.mp3", "a.mp3", "`svs train` and `svs models import` write one"),
        ("", "absent.ckpt", "Check the path"),
    ],
)
def test_whatever_else_is_given_as_a_model_gets_its_own_remedy(files, given, remedy):
    for file in map(Path, files.split()):
        file.parent.mkdir(exist_ok=True)
        file.touch()
    with pytest.raises(UserError, match=re.escape(remedy)):
        load_model(Path(given))


def test_a_yaml_needs_no_audio_section():
    model = write_files("mel-band-roformer")
    document = read_config(Path("model.yaml"))
    del document["audio"]
    write_config(document, Path("model.yaml"))
    assert (imported().signature, imported().chunk_samples) == (model.signature, model.chunk_samples)


def test_safetensors_are_read_with_one_copy_of_the_shared_frequencies():
    model = published("bs-roformer", depth=2)
    export_msst(model, Path("model.ckpt"))
    kept = {
        k: t for k, t in torch.load("model.ckpt").items() if not k.startswith("layers.1") or "freqs" not in k
    }
    save_file({f"model.{key}": tensor for key, tensor in kept.items()}, "model.safetensors")
    found = import_msst(Path("model.safetensors"), Path("model.yaml"))
    torch.testing.assert_close(found.state_dict(), model.state_dict(), atol=0, rtol=0)


class WritesAFile:
    def __reduce__(self):
        return shutil.copyfile, ("model.yaml", "ran")


def test_the_objects_beside_the_weights_are_never_built():
    model = write_files("scnet")
    extras = {"hook": WritesAFile(), "sdr": np.float64(9.5), "all": defaultdict(list, vocals=[np.ones(2)])}
    torch.save({"model_state_dict": msst_state_dict(model), **extras}, "model.ckpt")
    torch.testing.assert_close(imported().state_dict(), model.state_dict(), atol=0, rtol=0)
    assert not Path("ran").exists()
    with pytest.raises(Exception, match="Unsupported global"):  # PyTorch is left as strict as it was
        torch.load("model.ckpt")


@pytest.mark.parametrize(
    ("family", "changes", "cause"),
    [
        ("bs-roformer", {"weights": {"layers.0.0.layers.0.0.temperature": ONE}}, "linear attention"),
        (
            "bs-roformer",
            {"weights": {"layers.1.0.layers.0.0.to_value_residual_mix.bias": ONE}},
            "value resid",
        ),
        ("bs-roformer", {"weights": {"mask_estimators.0.segm.head.weight": ONE}}, "HyperACE"),
        ("bs-roformer", {"model": {"use_pope": True}}, "PolarFormer, as model.use_pope shows"),
        ("bs-roformer", {"model": {"use_shared_bias": True}}, "shared biases"),
        ("bs-roformer", {"model": {"num_residual_streams": 4}}, "several residual streams"),
        ("bs-roformer", {"model": {"linear_transformer_depth": 1}}, "linear attention"),
        ("bs-roformer", {"model": {"stft_window_fn": "hamming"}}, "model.stft_window_fn is of another"),
        ("scnet", {"weights": {"pos_embed_f": ONE}}, "scnet_masked"),
        ("bs-roformer", {"model": {"dim": 6}}, "to_features.0.1.weight has shape [8, 16] in the checkpoint"),
        ("bs-roformer", {"model": {"depth": 2}}, "network has layers.1.0.layers.0.0."),
        ("bs-roformer", {"model": {"dim": None}}, "no model.dim"),
        ("bs-roformer", {"model": {"dim": "wide"}}, "model.dim: should be a valid integer"),
        ("bs-roformer", {"model": {"num_stems": 2}}, "gives 2 stems, but its training section names 1"),
        ("bs-roformer", {"model": {"stft_n_fft": 1024}}, "model.freqs_per_bands: they add up to 129"),
        ("mdx23c", {"model": {"norm": "LayerNorm"}}, "model.norm is none of"),
        ("mdx23c", {"training": {"instruments": None}}, "training.instruments: a value is required"),
        ("mdx23c", {"audio": {"chunk_size": None}, "inference": {"chunk_size": None}}, "audio.chunk_size"),
        ("mdx23c", {"weights": {"extra.weight": ONE}}, "checkpoint has extra.weight, of shape [1]"),
        ("mdx23c", {"weights": {"first_conv.weight": torch.full((4, 16, 1, 1), torch.inf)}}, "infinity"),
        ("mdx23c", {"weights": {"first_conv.weight": torch.ones(4, 16, 1, 1).char()}}, "not quantised"),
        ("mdx23c", {"weights": {"epoch": 3}}, "no table of named tensors"),
    ],
)
def test_a_variant_or_a_wrong_file_is_refused_by_name(family, changes, cause):
    write_files(family, **changes)
    assert cause in refusal()


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("model.ckpt", b"", "is damaged"),
        ("model.ckpt", b"<html>Not found</html>", "is damaged"),
        ("model.yaml", b"<html>Not found</html>", "does not describe"),
        ("model.yaml", b"model: !!python/name:math.sqrt", "not valid YAML"),
    ],
)
def test_a_failed_download_is_refused(file, content, cause):
    write_files("mdx23c")
    Path(file).write_bytes(content)
    assert cause in refusal()


def test_a_checkpoint_without_its_yaml_or_of_no_known_family_is_refused():
    write_files("mdx23c")
    assert "--config" in svs("models", "import", "model.ckpt", "--out", "model", status=2).err
    torch.save({"tencoder.0.conv.weight": ONE}, "model.ckpt")
    assert "no network known here" in refusal()


@pytest.mark.parametrize(
    ("family", "changes", "cause"),
    [
        ("dgru", {}, "MSST has no dgru"),
        ("scnet", {}, "--set model.features=complex --set model.normalize=false"),
        ("bs-roformer", AS_PUBLISHED | {"block": "lstm"}, "--set model.block=attention"),
    ],
)
def test_what_msst_does_not_compute_is_not_exported(family, changes, cause):
    with pytest.raises(UserError, match=cause):
        export_msst(tiny(family, **changes), Path("model.ckpt"))
    assert not list(Path().glob("model.*"))


def test_an_export_leaves_an_unrelated_yaml_alone():
    save_model(published("mdx23c"), Path("model"))
    Path("notes.yaml").write_text("mine: 1")
    assert "another name" in svs("models", "export", "model", "--out", "notes.ckpt", status=2).err
    assert Path("notes.yaml").read_text() == "mine: 1"
