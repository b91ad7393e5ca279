import os
import re
import subprocess
import sys
from pathlib import Path

import onnx
import pytest
import soundfile
import torch

from svs.errors import UserError
from svs.models.folder import save_model
from svs.separation.backends import onnx_export
from svs.separation.backends.inference_copy import fold_batch_norms, quantizable_layers
from tests.commands import svs
from tests.models.networks import narrow, noise, signature
from tests.separation.fake_models import Gains, perturbed, separator_of, small_model

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

RECURRENT = {"depth": 3, "block": "tdc-rnn", "output": "complex", "bands": None, "layers": 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "rate", "changes"),
    [
        ("unet-small", 8000, RECURRENT),
        ("unet-small", 8000, {"depth": 1, "pooled_bands": 2}),
        ("unet-small", 8000, {"depth": 1, "gated": True}),
        ("unet-small", 44_100, {"depth": 3}),  # full-band audio is both pooled and gated
        ("catnet-small", 8000, {"hop": 100}),
        ("ynet-small", 8000, {}),
        ("dgru-small", 8000, {"gru_dilation": 3}),
        ("dttnet-small", 8000, {"n_fft": 384, "bins": 128}),
        ("htdemucs-small", 8000, {"depth": 1, "n_fft": 64, "seconds": 0.1, "residual_layers": 1}),
        ("open-unmix-small", 8000, {"seconds": 0.1}),
    ],
)
def test_onnx_runtime_gives_the_models_stems(preset, rate, changes):
    import onnxruntime

    model = perturbed(narrow(preset, signature(rate, stems=["vocals", "drums"]), **changes))
    save_model(model, Path("model"))
    result = svs("models", "export", "model", "--json").json
    session = onnxruntime.InferenceSession(result["model"], providers=["CPUExecutionProvider"])
    mixture = noise(1, 2, result["chunk_samples"])
    for chunk in (mixture, 0 * mixture):
        [stems] = session.run(["stems"], {"mixture": chunk.numpy()})
        torch.testing.assert_close(torch.from_numpy(stems), model(chunk), atol=1e-4, rtol=0)

    written = Path(result["model"]).read_bytes()
    graph = onnx.load_from_string(written)
    onnx.checker.check_model(graph)
    assert graph.ir_version == 8
    assert {each.domain: each.version for each in graph.opset_import} == {"": 18}
    assert len(written) < 4 * model.count_parameters() + 500_000  # no Fourier matrix is stored
    assert b".py" not in written  # nor a stack trace


@pytest.mark.slow
def test_an_int8_model_is_exported_with_its_rounding():
    model = narrow("unet-small", signature(8000), depth=1)
    model.int8_ranges = {name: [-4.0, 4.0] for name in quantizable_layers(fold_batch_norms(model))}
    save_model(model, Path("model"))
    svs("models", "export", "model")
    operators = [node.op_type for node in onnx.load("model.onnx").graph.node]
    assert operators.count("DequantizeLinear") == 2 * len(model.int8_ranges)  # each input, and each weight


@pytest.mark.slow
def test_the_manuals_program_separates_without_svs_or_pytorch():
    page = (Path(__file__).parents[3] / "docs/reference/separating.md").read_text()
    program = re.search(r"```python\n(.*?)```", page.partition("## ONNX")[2], re.DOTALL)[1]
    model = small_model(channels=2)
    song = noise(2, 9999).numpy()
    save_model(model, Path("model"))
    svs("models", "export", "model")
    soundfile.write("song.wav", song.T, 8000, subtype="FLOAT")
    blocked = "import sys; sys.modules.update(svs=None, torch=None)\n"
    subprocess.run([sys.executable, "-c", blocked + program], check=True)
    expected = separator_of(model, backend="eager", overlap=0.5).separate(song, 8000)["vocals"]
    error = soundfile.read("vocals.wav")[0].T - expected
    assert error.std() < 0.05 * expected.std()  # the two cut the song at different places


def test_export_writes_nothing_on_a_wrong_name():
    save_model(small_model(), Path("model"))
    assert "would replace the model" in svs("models", "export", "model", "--out", "model", status=2).err
    assert "ends in .onnx" in svs("models", "export", "model", "--out", "model/model.json", status=2).err
    assert not Path("model.onnx").exists()


@pytest.mark.slow
def test_export_writes_nothing_on_an_output_mismatch(monkeypatch):
    monkeypatch.setattr(onnx_export, "inference_copy", lambda model: Gains({"vocals": 0.4}))
    with pytest.raises(UserError, match="agrees with itself to 14 dB"):
        onnx_export.export_onnx(Gains({"vocals": 0.5}), Path("model.onnx"))
    assert not Path("model.onnx").exists()


@pytest.mark.slow
def test_export_names_an_operator_that_onnx_lacks():
    with pytest.raises(UserError, match=r"cannot be exported \(.*digamma.*Use it through svs"):
        onnx_export.export_onnx(Gains({"vocals": 0.5}, extra=torch.digamma), Path("model.onnx"))
    assert not Path("model.onnx").exists()
