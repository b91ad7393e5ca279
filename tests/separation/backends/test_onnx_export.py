import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile
import torch

from svs.models.folder import save_model
from svs.separation.backends import onnx_export
from tests.commands import svs
from tests.models.networks import narrow, noise, signature
from tests.separation.fake_models import perturbed, separator_of, small_model

os.environ["ORT_DISABLE_TELEMETRY"] = "1"


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("unet-small", {}),
        ("unet-small", {"block": "tdc-rnn", "output": "complex", "bands": None, "layers": 2}),
        ("unet-small", {"pooled_bands": 2, "gated": True}),
        ("catnet-small", {"hop": 100}),
        ("ynet-small", {}),
        ("dgru-small", {"gru_dilation": 3}),
        ("dttnet-small", {"n_fft": 384, "bins": 128}),
    ],
)
def test_onnx_runtime_gives_the_models_stems(preset, changes):
    import onnxruntime

    model = perturbed(narrow(preset, signature(8000, stems=["vocals", "drums"]), **changes))
    save_model(model, Path("model"))
    result = svs("models", "export", "model", "--json").json
    session = onnxruntime.InferenceSession(result["model"], providers=["CPUExecutionProvider"])
    mixture = noise(1, 2, result["chunk_samples"])
    for chunk in (mixture, 0 * mixture):
        [stems] = session.run(["stems"], {"mixture": chunk.numpy()})
        torch.testing.assert_close(torch.from_numpy(stems), model(chunk), atol=1e-4, rtol=0)


def test_the_manuals_program_separates_without_svs_or_pytorch():
    page = (Path(__file__).parents[3] / "docs/reference/separating.md").read_text()
    program = re.search(r"```python\n(.*?)```", page.partition("## ONNX")[2], re.DOTALL)[1]
    model, song = small_model(channels=2), noise(2, 9999).numpy()
    save_model(model, Path("model"))
    svs("models", "export", "model")
    soundfile.write("song.wav", song.T, 8000, subtype="FLOAT")
    blocked = "import sys; sys.modules.update(svs=None, torch=None)\n"
    subprocess.run([sys.executable, "-c", blocked + program], check=True)
    expected = separator_of(model, backend="eager", overlap=0.5).separate(song, 8000)["vocals"]
    error = soundfile.read("vocals.wav")[0].T - expected
    assert error.std() < 0.05 * expected.std()  # the two cut the song at different places


def test_export_writes_nothing_on_a_wrong_extension_or_an_output_mismatch(monkeypatch):
    save_model(small_model(), Path("model"))
    assert "would replace the model" in svs("models", "export", "model", "--out", "model", status=2).err
    assert "ends in .onnx" in svs("models", "export", "model", "--out", "model/model.json", status=2).err
    monkeypatch.setattr(onnx_export, "inference_copy", lambda model: small_model(seed=1).eval())
    assert "agrees with itself to" in svs("models", "export", "model", status=2).err
    assert not Path("model.onnx").exists()
