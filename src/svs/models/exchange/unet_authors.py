"""Reading the state dicts that the U-Net paper's authors released.

They are at github.com/ws-choi/ISMIR2020_U_Nets_SVS, in `.deprecated/pretrained/`.
"""

import hashlib
import re
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.models.factory import STEREO_VOCALS, build_model, build_without_weights, presets
from svs.models.provenance import Provenance, PublishedScore

Weights = dict[str, Tensor]

# The presets whose weights were released, and the frames in the chunks those were trained on.
RELEASED = {"tdc-17": 64, "tfc-tdf-17": 64, "tfc-tdf-large": 128}
REMEDY = (
    f"Give a state dict of the U-Net authors' {', '.join(RELEASED)}, "
    "a model of HT Demucs or Open-Unmix, or a checkpoint of MSST with its YAML as --config."
)

# Their names to ours, applied in this order.
RENAMES = {
    r"^first_conv\.": "first.",
    r"^final_conv\.0\.": "last.",
    r"^mid_block\.": "middle.",
    r"^downsampling\.": "downs.",
    r"^upsampling\.": "ups.",
    r"\.conv\.": ".0.",
    r"\.bn\.": ".1.",
    r"\.tfc\.H\.": ".0.layers.",
    r"\.H\.": ".layers.",
    r"\.tif\.tif\.0\.": ".1.inner.0.0.",
    r"\.tif\.tif\.1\.": ".1.inner.0.1.",
    r"\.tif\.tif\.3\.": ".1.inner.1.0.",
    r"\.tif\.tif\.4\.": ".1.inner.1.1.",
}


def import_weights(path: Path) -> tuple[str, SeparationModel[Any]]:
    """The preset that the file's keys and shapes are those of, and its model, ready to separate."""
    stored = _read(path)
    for name, frames in RELEASED.items():
        section = {**presets()[name].model, "frames": frames}
        weights = dict(_translate(key, tensor, section["depth"] // 2) for key, tensor in stored.items())
        if _shapes(weights) == _shapes(build_without_weights(section).state_dict()):
            break
    else:
        raise UserError(
            f"{path} holds {len(stored)} tensors, but not those of a network known here. {REMEDY}"
        )
    if not all(tensor.isfinite().all() for tensor in weights.values()):
        raise UserError(f"Some weights in {path} are NaN or infinite. Fetch the file again.")
    model = build_model(section, STEREO_VOCALS)
    model.load_state_dict(weights)
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    origin = f"imported as {name} from {path.name} (SHA-256 {digest})"
    model.provenance = Provenance(origin=origin, published=_papers_score(name))
    return name, model.eval()


def _papers_score(preset: str) -> PublishedScore:
    """The paper scored its own trainings of the network, and says nothing of any one file."""
    paper = presets()[preset].published
    assert paper
    conditions = f"{paper.conditions} of {preset}, not of this file"
    return PublishedScore(stem=STEREO_VOCALS.stems[0], sdr=paper.sdr, conditions=conditions)


def _read(path: Path) -> Weights:
    if not path.is_file():
        raise UserError(f"{path} is not a file. {REMEDY}")
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            stored = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # the unpickler fails in any way at all on bytes that are not a state dict
            raise UserError(f"{path} is damaged, or holds more than plain tensors. {REMEDY}") from error
    if not isinstance(stored, dict) or not all(
        isinstance(key, str) and isinstance(tensor, Tensor) for key, tensor in stored.items()
    ):
        raise UserError(f"{path} is not a table of named tensors. {REMEDY}")
    return stored


def _translate(key: str, tensor: Tensor, levels: int) -> tuple[str, Tensor]:
    for theirs, ours in RENAMES.items():
        key = re.sub(theirs, ours, key)
    # They count the decoder's levels from the middle outwards.
    key = re.sub(r"^(ups|decoders)\.(\d+)", lambda found: f"{found[1]}.{levels - 1 - int(found[2])}", key)
    if tensor.ndim == 3:  # a convolution along frequency alone
        tensor = tensor[:, :, None]
    elif tensor.ndim == 4 and key.startswith(("first.", "last.")):  # their outer layers have frequency first
        tensor = tensor.mT
    return f"network.{key}", tensor


def _shapes(weights: Weights) -> dict[str, torch.Size]:
    return {key: tensor.shape for key, tensor in weights.items()}
