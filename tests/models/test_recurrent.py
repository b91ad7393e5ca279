"""No recurrent layer runs in fp16 without loss scaling.

CUDA's autocast state can be set without a GPU, and it is all that cuDNN's wrapper reads: while it is on, the
layer runs in fp16 (PyTorch 2.13, aten/src/ATen/cudnn/AutocastRNN.cpp).
"""

from contextlib import contextmanager
from typing import get_args

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from svs.models.factory import build_without_weights, families, presets
from svs.models.recurrent import GRU, LSTM
from svs.models.unet_block import BLOCKS
from tests.gpu.cases import CPU_MODELS
from tests.models.networks import built, noise, signature

RECURRENCES = {"lstm", "gru", "rnn_tanh", "rnn_relu"}


class CudnnTypes(TorchFunctionMode):
    """The type that cuDNN would run each recurrence in."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__ in RECURRENCES:
            self.seen.append(torch.float16 if torch.is_autocast_enabled("cuda") else args[0].dtype)
        return func(*args, **kwargs or {})


@contextmanager
def cuda_autocast(dtype):
    before = torch.get_autocast_dtype("cuda")
    torch.set_autocast_enabled("cuda", True)
    torch.set_autocast_dtype("cuda", dtype)
    try:
        with CudnnTypes() as types:
            yield types.seen
    finally:
        torch.set_autocast_enabled("cuda", False)
        torch.set_autocast_dtype("cuda", before)


@pytest.mark.parametrize("family", ["bs-roformer", "dgru", "dttnet", "scnet", "unet"])
def test_in_bf16_a_familys_recurrences_run_in_fp32(family):
    preset, changes = CPU_MODELS[family]
    model = built(preset, signature(8000), **changes)
    with cuda_autocast(torch.bfloat16) as types:
        model(noise(1, 2, model.chunk_samples))
    assert set(types) == {torch.float32}


def test_pytorchs_own_layer_would_not_and_with_loss_scaling_ours_keeps_fp16():
    with cuda_autocast(torch.bfloat16) as types:
        nn.LSTM(2, 2)(noise(3, 1, 2))
    with cuda_autocast(torch.float16) as scaled:
        LSTM(2, 2)(noise(3, 1, 2))
    assert types == scaled == [torch.float16]


def test_a_bf16_input_is_raised_to_the_weights_type():
    with cuda_autocast(torch.bfloat16):
        states, _ = GRU(2, 2)(noise(3, 1, 2).bfloat16())
    assert states.dtype == torch.float32


def blocks_of(family):
    if family.family == "unet":
        return BLOCKS.builtin_names()
    field = family.config_type.model_fields.get("block")
    kinds = get_args(field.annotation) if field else ()
    return [name for kind in kinds for name in (kind, *get_args(kind)) if isinstance(name, str)]


@pytest.mark.parametrize("name", families())
def test_no_block_of_any_family_has_another_recurrent_layer(name):
    small = presets()[f"{name}-small"].model
    for section in [small, *({**small, "block": block} for block in blocks_of(families()[name]))]:
        layers = build_without_weights(section).modules()
        assert {type(layer) for layer in layers if isinstance(layer, nn.RNNBase)} <= {LSTM, GRU}
