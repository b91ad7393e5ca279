"""Low-rank adaptation (LoRA; Hu et al., 2021): a frozen weight plus the product of two thin matrices."""

import copy
from operator import attrgetter
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import register_parametrization

from svs.errors import UserError

M = TypeVar("M", bound=nn.Module)

ADAPTED_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.ConvTranspose1d, nn.ConvTranspose2d)


class LowRankUpdate(nn.Module):
    """Adds `(rows, rank) @ (rank, columns)` to a weight. The product starts at zero."""

    def __init__(self, rows: int, columns: int, rank: int, generator: torch.Generator) -> None:
        super().__init__()
        self.up = nn.Parameter(torch.zeros(rows, rank))
        self.down = nn.Parameter(torch.randn(rank, columns, generator=generator) / columns**0.5)

    def forward(self, weight: Tensor) -> Tensor:
        return weight + (self.up @ self.down).view(weight.shape)


def with_adapters(model: M, rank: int, in_place: bool = False) -> M:
    """A copy that computes the same, in which only the adapters are trained.

    Each linear or convolution layer gets one, unless the adapter would be as large as its weight.
    """
    adapted = (model if in_place else copy.deepcopy(model)).requires_grad_(False)
    generator = torch.Generator().manual_seed(0)
    for layer in [module for module in adapted.modules() if isinstance(module, ADAPTED_LAYERS)]:
        rows, columns = layer.weight.flatten(1).shape
        if rank * (rows + columns) < rows * columns:
            update = LowRankUpdate(rows, columns, rank, generator).to(layer.weight.device)
            register_parametrization(layer, "weight", update)
    if not any(parameter.requires_grad for parameter in adapted.parameters()):
        raise UserError(
            f"fine_tune.lora_rank: adapters of rank {rank} would be larger than this model's layers. "
            "Lower it, or set it to null."
        )
    return adapted


@torch.no_grad()
def merge_adapters(adapted: nn.Module, plain: M) -> M:
    """Give `plain`, the model that `adapted` was copied from, the weights that `adapted` computes with."""
    for name, tensor in plain.state_dict().items():
        tensor.copy_(attrgetter(name)(adapted))
    return plain
