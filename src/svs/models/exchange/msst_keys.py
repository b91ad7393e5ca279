"""The keys of MSST's state dicts: the family and variant that they show, and how ours translate to them."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from svs.errors import UserError
from svs.models.base import SeparationModel

# A key that only this family has. The first match counts.
FAMILY_KEYS = {
    "bs-roformer": r"final_norm\.gamma",
    "mel-band-roformer": r"layers\.0\.0\.norm\.gamma",
    "mdx23c": r"encoder_blocks\.0\.tfc_tdf\.",
    "scnet": r"encoder\.0\.SDlayer\.",
}

# The networks that share a family's keys but compute something else, each with a key that shows it.
VARIANT_KEYS = {
    "a RoFormer with linear attention (linear_transformer_depth)": r"layers\..*\.temperature$",
    "a RoFormer with value residuals": r".*to_value_residual_mix",
    "a RoFormer with several residual streams (num_residual_streams)": r"layers\..*\.(static|dynamic)_alpha",
    "a PolarFormer (use_pope)": r".*pope",
    "a RoFormer with shared biases (use_shared_bias)": r"linear_6\d_bias|layers\..*\.to_(qkv|out\.0)\.bias",
    "a RoFormer with an extended mask estimator, such as HyperACE, FNO or Large-Inst v2": (
        r"mask_estimators\.(?!\d+\.to_freqs\.\d+\.0\.\d+\.(weight|bias)$)"
    ),
    "a masked SCNet (scnet_masked)": r"pos_embed_f|mask_layer\.",
    "an SCNet with transformers (scnet_tran)": r"separation_net\.dp_modules\.\d+\.(time|freq)_layer\.",
}

_BAND_SPLIT = {
    r"^split\.": "band_split.to_features.",
    r"^blocks\.": "layers.",
    r"\.attention\.frequencies": ".0.rotary_embed.freqs",
    r"\.attention\.(qkv|gates)\.": r".0.to_\1.",
    r"\.attention\.project\.": ".0.to_out.0.",
    r"\.attention\.": ".0.",
    r"\.feed_forward\.": ".1.net.",
    r"^masks\.(\d+)\.bands\.(\d+)\.": r"mask_estimators.\1.to_freqs.\2.0.",
}

# Our names to MSST's, applied in this order.
RENAMES = {
    "bs-roformer": _BAND_SPLIT,
    "mel-band-roformer": _BAND_SPLIT,
    "mdx23c": {
        r"^first\.": "first_conv.",
        r"^last\.": "final_conv.",
        r"^(encoder|decoder)s\.(\d+)\.": r"\1_blocks.\2.tfc_tdf.blocks.",
        r"^downs\.(\d+)\.": r"encoder_blocks.\1.downscale.conv.",
        r"^ups\.(\d+)\.": r"decoder_blocks.\1.upscale.conv.",
        r"^middle\.": "bottleneck_block.blocks.",
        r"\.before\.": ".tfc1.",
        r"\.after\.": ".tfc2.",
    },
    "scnet": {
        r"^encoders\.(\d+)\.compress\.": r"encoder.\1.SDlayer.convs.",
        r"^encoders\.(\d+)\.rows\.": r"encoder.\1.conv_modules.",
        r"^mixers\.(\d+)\.": r"encoder.\1.globalconv.",
        r"^decoders\.(\d+)\.gate\.": r"decoder.\1.0.conv.",
        r"^decoders\.(\d+)\.expand\.": r"decoder.\1.1.convtrs.",
        r"\.recurrence\.": ".",
        r"^middle\.(\d+)\.(\d)\.(\w+)\.": r"separation_net.dp_modules.\1.\3_layers.\2.",
    },
}


def unsupported_variant(path: Path, variant: str, sign: str) -> UserError:
    return UserError(
        f"{path} is of {variant}, as {sign} shows, and svs does not compute that. "
        "Run it in MSST, or import a model of the plain family."
    )


def family_of(keys: Collection[str], path: Path) -> str:
    """The family of the checkpoint at `path`, which has these `keys`."""
    for variant, pattern in VARIANT_KEYS.items():
        key = next(filter(re.compile(pattern).match, keys), None)
        if key:
            raise unsupported_variant(path, variant, f"the key {key}")
    for family, pattern in FAMILY_KEYS.items():
        if any(map(re.compile(pattern).match, keys)):
            return family
    raise UserError(
        f"{path} holds no network known here: its first key is {next(iter(keys))}. Give a checkpoint of "
        f"one of {', '.join(FAMILY_KEYS)}; or, for the U-Net authors' weights, leave out --config."
    )


def msst_keys(model: SeparationModel[Any]) -> dict[str, str]:
    """MSST's key for each key of the model's state dict."""
    keys = {}
    for ours in model.state_dict():
        keys[ours] = ours.removeprefix("network.")
        for pattern, replacement in RENAMES[model.family].items():
            keys[ours] = re.sub(pattern, replacement, keys[ours])
    return keys
