"""`tfc-tdf-7` as svs builds it, and as plain PyTorch would have it."""

from types import MethodType

import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

from svs.models.blocks import Dense
from svs.models.factory import STEREO_VOCALS, build_model, presets
from svs.models.families.unet import UNet

PRESET = "tfc-tdf-7"
RATE = STEREO_VOCALS.sample_rate


def our_model(**changes: object) -> UNet:
    """Untrained: the weights do not affect the timing."""
    torch.manual_seed(0)
    return build_model({**presets()[PRESET].model, **changes}, STEREO_VOCALS)


def plain_model(**changes: object) -> UNet:
    """The same network with PyTorch's usual memory layout, and dense blocks that join layer by layer."""
    model = our_model(**changes)
    model.network.first.register_forward_pre_hook(lambda _, inputs: inputs[0].contiguous())
    for module in model.modules():
        if isinstance(module, Dense):
            module.forward = MethodType(_layer_by_layer, module)
    return model


def _layer_by_layer(block: Dense, x: Tensor) -> Tensor:
    y = block.layers[0](x)
    for layer in block.layers[1:]:
        x = torch.cat([y, x], dim=1)
        y = layer(x)
    return y


def chunk_flops(**changes: object) -> int:
    """Of the network's forward pass over one chunk."""
    model = our_model(**changes).to("meta")
    with FlopCounterMode(display=False) as counter:
        model.network(torch.empty(1, 4, model.stft.n_fft // 2 + 1, model.config.frames, device="meta"))
    return counter.get_total_flops()
