"""Building presets for tests, and looking inside them."""

import torch

from svs.models.base import Signature
from svs.models.factory import build_model, build_without_weights, presets

# Every layer and connection of a preset, at a width that runs in milliseconds.
NARROW = {
    "unet": {"width": 4},
    "catnet": {"width": 2, "wave_width": 2},
    "ynet": {"width": 4},
    "dgru": {"width": 64},
    "dttnet": {"width": 4},
    "bs-roformer": {"width": 8, "depth": 1, "heads": 2, "head_width": 4},
    "mel-band-roformer": {"width": 8, "depth": 1, "heads": 2, "head_width": 4},
    "mdx23c": {"width": 4, "growth": 2},
    "scnet": {"widths": [8, 8], "depth": 2},
    "htdemucs": {"width": 8, "residual_compression": 2, "transformer_layers": 2, "transformer_width": 16},
    "open-unmix": {"width": 8},
}
# For windows of 256. The time to build and trace a band-split network grows with its bands.
FEW_BANDS = {"bs-roformer": {"band_sizes": [4, 45, 80]}, "mel-band-roformer": {"mel_bands": 3}}


def signature(rate=44_100, channels=2, stems=("vocals",)):
    return Signature(sample_rate=rate, channels=channels, stems=list(stems))


def built(preset, audio=None, **changes):
    torch.manual_seed(0)
    return build_model({**presets()[preset].model, **changes}, audio or signature())


def narrow(preset, audio=None, **changes):
    return built(preset, audio, **NARROW.get(presets()[preset].model["family"], {}) | changes)


def tiny(family, audio=None, **changes):
    """A family's `-small` preset, narrow and with short windows and chunks."""
    sizes = {"n_fft": 256, "seconds": 0.12} | FEW_BANDS.get(family, {})
    return narrow(f"{family}-small", audio or signature(8000), **sizes | changes)


def skeleton(preset, audio=None, **changes):
    return build_without_weights({**presets()[preset].model, **changes}, audio or signature())


def noise(*shape, seed=0):
    return 0.1 * torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def decibels(found, expected):
    """The power of `expected` over that of the difference."""
    return float(10 * (expected.square().sum() / (found - expected).square().sum()).log10())


def layers(module, kind):
    return [layer for layer in module.modules() if isinstance(layer, kind)]


def layer_types(module):
    """The names of the innermost layers, in order."""
    return [type(layer).__name__ for layer in module.modules() if not list(layer.children())]


def record_io(*modules):
    """A list that records `(input, output)` whenever one of `modules` runs."""
    calls = []
    for module in modules:
        module.register_forward_hook(lambda _, inputs, output: calls.append((inputs[0], output)))
    return calls
