"""The published checkpoints that svs knows by name. Nothing here needs PyTorch or the network."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

NO_LICENCE = "none found"
RECOMMENDED = "kim-mel-roformer"  # the best score under a licence that allows any use

_MSST = "https://github.com/ZFTurbo/Music-Source-Separation-Training/releases/download"
_UVR = "https://github.com/TRvlvr/model_repo/releases/download/all_public_uvr_models"
_FOUR_STEMS = ("drums", "bass", "other", "vocals")


@dataclass(frozen=True)
class PresetNetwork:
    """A checkpoint's network as one of our presets, for stereo at 44.1 kHz. It needs no YAML."""

    preset: str
    stems: tuple[str, ...] = ("vocals",)
    changes: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Entry:
    source: str  # `hf://owner/repo/file`, or the address of a file in a release
    network: PresetNetwork | str  # or its YAML's path in the same repository
    licence: str  # "reported" marks one that was not read at the source
    sdr: float  # of the vocals on MVSep's Multisong set, as published
    size: int | None = None  # in bytes. A release's file is checked against it.


CATALOGUE = {
    "viperx-bs-roformer": Entry(
        f"{_UVR}/model_bs_roformer_ep_317_sdr_12.9755.ckpt",
        PresetNetwork("bs-roformer"),
        NO_LICENCE,
        10.87,
        size=639_331_213,
    ),
    "kim-mel-roformer": Entry(
        "hf://KimberleyJSN/melbandroformer/MelBandRoformer.ckpt",
        PresetNetwork("mel-band-roformer"),
        "MIT (reported)",
        10.98,
        size=913_106_900,
    ),
    "unwa-big-beta-6x": Entry(
        "hf://pcunwa/Mel-Band-Roformer-big/big_beta6x.ckpt", "big_beta6x.yaml", NO_LICENCE, 11.11
    ),
    "becruily-deux": Entry(
        "hf://becruily/mel-band-roformer-deux/becruily_deux.ckpt",
        "config_deux_becruily.yaml",
        "CC BY-NC 4.0 (reported)",
        11.37,
    ),
    "unwa-leap-xe": Entry(
        "hf://pcunwa/BS-Roformer-Leap/Xe/bs_leap_xe_voc.ckpt", "Xe/leap_xe_config_voc.yaml", NO_LICENCE, 11.79
    ),
    "msst-mdx23c": Entry(
        f"{_MSST}/v1.0.0/model_vocals_mdx23c_sdr_10.17.ckpt",
        PresetNetwork("mdx23c", ("vocals", "accompaniment")),
        NO_LICENCE,
        10.17,
        size=448_101_203,
    ),
    "msst-scnet-xl": Entry(
        f"{_MSST}/v1.0.13/model_scnet_ep_54_sdr_9.8051.ckpt",
        PresetNetwork("scnet-xl", _FOUR_STEMS),
        NO_LICENCE,
        9.32,
        size=216_189_106,
    ),
    "msst-scnet": Entry(
        f"{_MSST}/v.1.0.6/scnet_checkpoint_musdb18.ckpt",
        PresetNetwork("scnet", _FOUR_STEMS, {"standardize": True}),
        NO_LICENCE,
        8.27,
        size=42_434_986,
    ),
}
