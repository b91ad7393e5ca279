"""How long a training step should take, from what it costs and from its device's speed."""

import math

import torch

from svs.kernels.winograd import kernels_win
from svs.training.execution import MemoryModel, Split
from svs.training.hardware import Speed
from svs.training.muon import MIN_SIDE, NS_STEPS
from svs.training.step_cost import ChunkCost

# A GPU's step takes as long as its arithmetic, its traffic or its launches, whichever is slowest. These
# shares of the peak are assumed, and not measured: `make test-gpu` shows how far off they are.
GPU_ARITHMETIC = 0.3
GPU_TRAFFIC = 0.8
GPU_LAUNCH_SECONDS = 10e-6

# A CPU does them one after another. These shares of its measured speed are fitted, by benchmarks/plan.py.
CPU_ARITHMETIC = {"product": 0.7, "convolution": 0.6, "attention": 0.5, "recurrence": 0.7}
CPU_WINOGRAD = 1.6  # in place of the share for convolutions, since it needs fewer operations
CPU_TRAFFIC = 0.5
CPU_LAUNCH_SECONDS = 60e-6
CPU_STEP_SECONDS = 0.015  # the loader and the records, which share its cores

COMPILED_TRAFFIC = 1 / 3  # of eager PyTorch's, outside the products: the compiler fuses those kernels
OPTIMIZER_PASSES = 10  # over the trained weights, with the clipping of their gradients


def step_seconds(
    needs: MemoryModel, split: Split, speed: Speed, precision: torch.dtype, compiles: bool
) -> float:
    """One rank's. The ranks' exchange of gradients is taken to hide behind the backward pass."""
    cost = needs.cost(split)
    chunk_traffic = cost.traffic * (COMPILED_TRAFFIC if compiles else 1)
    if needs.on_gpu:
        chunk_traffic += cost.product_traffic
    traffic = (needs.chunks * chunk_traffic + OPTIMIZER_PASSES * cost.trained_weights) / speed.bytes
    launches = split.micro_batches * cost.kernels
    muon = _muon_operations(needs) / speed.fp32_operations
    if needs.on_gpu:
        arithmetic = (needs.chunks * _gpu_arithmetic(cost, speed, precision) + muon) / GPU_ARITHMETIC
        return max(arithmetic, traffic / GPU_TRAFFIC, launches * GPU_LAUNCH_SECONDS)
    shares = CPU_ARITHMETIC
    if not compiles and kernels_win(needs.model, torch.device("cpu"), precision):
        shares = shares | {"convolution": CPU_WINOGRAD}
    chunk = sum(count / shares[kind] for kind, count in cost.operations.items()) / speed.operations
    arithmetic = needs.chunks * chunk + muon / shares["product"]
    return arithmetic + traffic / CPU_TRAFFIC + launches * CPU_LAUNCH_SECONDS + CPU_STEP_SECONDS


def _gpu_arithmetic(cost: ChunkCost, speed: Speed, precision: torch.dtype) -> float:
    in_fp32 = cost.operations["recurrence"] if precision == torch.bfloat16 else 0  # see models/recurrent.py
    return (cost.operations.total() - in_fp32) / speed.operations + in_fp32 / speed.fp32_operations


def _muon_operations(needs: MemoryModel) -> int:
    if needs.settings.optimizer != "muon":
        return 0
    shapes = [(math.prod(each.shape[:1]), math.prod(each.shape[1:])) for each in needs.model.parameters()]
    matrices = [sorted(shape) for shape in shapes if min(shape) >= MIN_SIDE]
    return NS_STEPS * sum(4 * short**2 * long + 2 * short**3 for short, long in matrices)
