"""Muon (Jordan et al., 2024): each weight matrix moves along its momentum, made orthogonal.

PyTorch's Muon supports neither convolution kernels nor the parameters that need AdamW.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw

MOMENTUM = 0.95
NS_COEFFICIENTS = (3.4445, -4.7750, 2.0315)  # five Newton-Schulz steps take every singular value near 1
NS_STEPS = 5
ADAM_RMS = 0.2  # of AdamW's update; matching it lets one learning rate serve both (Liu et al., 2025)
MIN_SIDE = 8  # a thinner matrix is a network's input or output layer, which AdamW suits better


def orthogonalize(matrices: Tensor) -> Tensor:
    """`(count, rows, columns)` with about the same singular vectors, and singular values near 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalize(matrices.mT).mT
    a, b, c = NS_COEFFICIENTS
    x = matrices / (torch.linalg.matrix_norm(matrices, keepdim=True) + 1e-12)
    for _ in range(NS_STEPS):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


class Muon(torch.optim.Optimizer):
    """Muon for weight matrices and kernels, and AdamW for the rest."""

    def __init__(self, parameters: Iterable[nn.Parameter], lr: float, weight_decay: float) -> None:
        # `fused` has a restored step count put on its parameter's device.
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay, "fused": True})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            by_shape: dict[tuple[int, int], list[Tensor]] = defaultdict(list)
            for parameter in group["params"]:
                if parameter.grad is not None:
                    shape = (math.prod(parameter.shape[:1]), math.prod(parameter.shape[1:]))
                    by_shape[shape if min(shape) >= MIN_SIDE else (0, 0)].append(parameter)
            self._step_adamw(by_shape.pop((0, 0), []), group["lr"], group["weight_decay"])
            for matrices in by_shape.values():
                self._step_matrices(matrices, group["lr"], group["weight_decay"])

    def _step_matrices(self, weights: list[Any], lr: float, weight_decay: float) -> None:
        """Update matrices of one shape as a batch."""
        momenta = self._state_tensors(weights, "momentum")
        lookahead = []
        for weight, momentum in zip(weights, momenta, strict=True):
            momentum.lerp_(weight.grad, 1 - MOMENTUM)
            lookahead.append(weight.grad.lerp(momentum, MOMENTUM).flatten(1))  # Nesterov's
        updates = orthogonalize(torch.stack(lookahead))
        step_size = lr * ADAM_RMS * math.sqrt(max(updates.shape[1:]))
        for weight, update in zip(weights, updates, strict=True):
            weight.mul_(1 - lr * weight_decay)
            weight.add_(update.reshape_as(weight), alpha=-step_size)

    def _step_adamw(self, weights: list[Any], lr: float, weight_decay: float) -> None:
        adamw(
            weights,
            [weight.grad for weight in weights],
            self._state_tensors(weights, "exp_avg"),
            self._state_tensors(weights, "exp_avg_sq"),
            [],
            self._state_tensors(weights, "step", scalar=True),
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=lr,
            weight_decay=weight_decay,
            eps=1e-8,
            maximize=False,
        )

    def _state_tensors(self, weights: list[Tensor], name: str, scalar: bool = False) -> list[Tensor]:
        for weight in weights:
            if name not in self.state[weight]:
                self.state[weight][name] = weight.new_zeros(() if scalar else weight.shape)
        return [self.state[weight][name] for weight in weights]
