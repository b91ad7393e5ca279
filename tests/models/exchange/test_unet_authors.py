from pathlib import Path

import numpy as np
import pytest
import torch

from svs.models.folder import load_model
from tests.commands import svs
from tests.models.networks import built

TDC, TFC_TDF = "cac_tdc_17_vocals_top1", "tfc_tdf_17_untrained"


def import_error(path):
    message = svs("models", "import", path, "--out", "model", status=2).err
    assert not Path("model").exists()
    return message


def authors_large_network():
    """A `tfc-tdf-large`, and its weights under the authors' keys."""
    model = built("tfc-tdf-large")
    net = model.network
    parts = {"first_conv": net.first, "final_conv.0": net.last}
    blocks = {"mid_block": net.middle}
    for i in range(4):
        parts |= {f"downsampling.{i}": net.downs[i], f"upsampling.{i}": net.ups[3 - i]}
        blocks |= {f"encoders.{i}": net.encoders[i], f"decoders.{i}": net.decoders[3 - i]}
    for name, (dense, tdf) in blocks.items():
        parts[f"{name}.tfc.H"] = dense.layers
        parts[f"{name}.tif.tif"] = torch.nn.Sequential(*tdf.inner[0], *tdf.inner[1])
    weights = {f"{name}.{key}": t for name, part in parts.items() for key, t in part.state_dict().items()}
    return model, weights | {key: weights[key].mT for key in ("first_conv.0.weight", "final_conv.0.weight")}


@pytest.mark.parametrize(("file", "preset"), [(TDC, "tdc-17"), (TFC_TDF, "tfc-tdf-17")])
def test_an_imported_network_matches_the_original_implementation(file, preset, real_data):
    path = real_data / "checkpoints" / f"{file}.pt"
    result = svs("models", "import", path, "--out", "model", "--json").json
    model, expected = load_model(Path(result["model"])), np.load(path.with_suffix(".npz"))
    assert (result["preset"], model.config.frames) == (preset, 64)
    assert path.name in model.provenance.origin
    assert model.provenance.published.conditions.endswith(f"three runs of {preset}, not of this file")
    with torch.inference_mode():
        output = model.network(torch.from_numpy(expected["input"])).numpy()
    assert np.abs(output - expected["output"]).max() < 1e-4 * np.abs(expected["output"]).max()


@pytest.mark.slow
def test_the_released_tdc_17_scores_as_its_authors_network_does(real_data):
    svs("models", "import", real_data / "checkpoints" / f"{TDC}.pt", "--out", "model")
    done = svs(
        "evaluate", "--data", real_data / "musdb-sample", "--model", "model", "--out", "scores", "--json"
    )
    assert done.json["scores"]["vocals"]["SDR"] == pytest.approx(11.02, abs=0.3)


def test_the_architecture_is_recognised_whatever_the_name_and_the_order_of_keys():
    original, weights = authors_large_network()
    torch.save(dict(sorted(weights.items())), f"{TDC}.pt")
    assert svs("models", "import", f"{TDC}.pt", "--out", "model", "--json").json["preset"] == "tfc-tdf-large"
    imported = load_model(Path("model"))
    assert imported.config == original.config
    torch.testing.assert_close(imported.state_dict(), original.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"final_conv.0.bias": torch.zeros(2)}, "not those of a network known here"),
        ({"attention.weight": torch.zeros(2)}, "not those of a network known here"),
        ({"final_conv.0.bias": torch.full([4], torch.nan)}, "NaN"),
        ({"epoch": 3}, "not a table of named tensors"),
        ({"folder": Path("logs")}, "more than plain tensors"),
    ],
)
def test_unrecognised_or_invalid_weights_are_rejected(change, cause):
    torch.save(authors_large_network()[1] | change, "weights.pt")
    assert cause in import_error("weights.pt")


@pytest.mark.parametrize("content", [b"", b"<html>Not found</html>", b"PK\x03\x04 cut short"])
def test_a_failed_download_is_refused(content):
    Path("weights.pt").write_bytes(content)
    assert "is damaged" in import_error("weights.pt")


def test_a_missing_file_is_refused():
    assert "is not a file" in import_error("weights.pt")
