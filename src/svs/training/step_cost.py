"""What one chunk costs in a training step, counted on fake tensors, which have shapes and no memory.

Despite their modules' underscores, PyTorch's manual teaches both modes, in "Fake tensor" and "Extending
PyTorch".
"""

import math
import weakref
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from svs.models.base import SeparationModel
from svs.training.lora import with_adapters
from svs.training.weighted_loss import WeightedLoss

PRODUCTS = {"mm": 0, "bmm": 0, "addmm": 1, "baddbmm": 1}  # with the place of the left matrix in the arguments
MOVE_NO_DATA = {"_unsafe_view", "detach", "empty", "empty_like", "empty_strided", "new_empty"}


@dataclass(frozen=True)
class ChunkCost:
    """Of the forward and the backward pass."""

    operations: Counter[str]  # floating-point, by kind: product, convolution, attention and recurrence
    kernels: int  # that are launched
    traffic: int  # the bytes that the other kernels read and write
    product_traffic: int  # and those that the counted ones do
    activations: int  # the bytes that are alive at the peak
    weight_copies: int  # the bytes of weights in the lower precision, which a micro-batch's chunks share
    trained_weights: int  # the bytes of those that have a gradient


_counted: dict[Hashable, ChunkCost] = {}  # counting takes seconds


def count_chunk(
    model: SeparationModel[Any],
    loss: WeightedLoss,
    *,
    mixed_precision: bool,
    on_gpu: bool,
    gradient_checkpointing: bool = False,
    lora_rank: int | None = None,
) -> ChunkCost:
    """Only the architecture of `model` is read, so it need have no weights."""
    architecture = (type(model), model.config.model_dump_json(), model.signature.model_dump_json())
    options = (loss, mixed_precision, on_gpu, gradient_checkpointing, lora_rank)
    if (architecture, options) not in _counted:
        _counted[architecture, options] = _count(model, *options)
    return _counted[architecture, options]


def fake_tensors() -> FakeTensorMode:
    """Within this context, new tensors are fake."""
    return FakeTensorMode(allow_non_fake_inputs=True)


def _count(
    model: SeparationModel[Any],
    loss: WeightedLoss,
    mixed_precision: bool,
    on_gpu: bool,
    gradient_checkpointing: bool,
    lora_rank: int | None,
) -> ChunkCost:
    signature = model.signature
    shape = (signature.channels, model.training_samples)
    loss = replace(loss)  # new objects, because a loss may keep the fake tensors that it makes
    with fake_tensors(), torch.random.fork_rng([]):
        fake = type(model)(model.config, signature)
        if lora_rank:
            fake = with_adapters(fake, lora_rank, in_place=True)
        fake.set_gradient_checkpointing(gradient_checkpointing)
        counter = _Counter(fake)
        _replace_layers(fake, counter, on_gpu)
        trained = [weight for weight in fake.parameters() if weight.requires_grad]
        for weight in trained:  # as after a batch's first micro-batch
            weight.grad = torch.empty_like(weight)
        mixture = torch.empty(1, *shape)
        targets = torch.empty(1, len(signature.stems), *shape)
        with counter:
            with torch.autocast("cpu", torch.bfloat16, mixed_precision):
                error = loss(fake.train(), mixture, targets)
            error.backward()
    return counter.cost(sum(weight.nbytes for weight in trained))


class _Counter(TorchDispatchMode):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.operations: Counter[str] = Counter()
        self.kernels = 0
        self.traffic = 0
        self.product_traffic = 0
        self.alive = 0
        self.peak = 0
        self.weight_copies: dict[int, int] = {}
        self.weights = {id(weight.untyped_storage()) for weight in model.parameters()}
        self.recurrent_shapes: set[int] = set()  # the widths of the recurrent layers' gates
        self.storages: set[int] = set()

    def cost(self, trained_weights: int) -> ChunkCost:
        copies = sum(self.weight_copies.values())
        traffic = (self.traffic, self.product_traffic)
        return ChunkCost(self.operations, self.kernels, *traffic, self.peak, copies, trained_weights)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        if name == "equal":  # `torch.istft` asks whether its windows leave a gap, and fake ones cannot say
            return False
        result = func(*args, **(kwargs or {}))
        outputs = _tensors([result])
        if func.is_view or not outputs:
            return result
        inputs = _tensors(args)
        if name == "_to_copy" and id(inputs[0].untyped_storage()) in self.weights:
            self.weight_copies[id(inputs[0].untyped_storage())] = result.nbytes
            return result
        given = {id(tensor.untyped_storage()) for tensor in inputs}
        for tensor in outputs:
            if id(tensor.untyped_storage()) not in given:
                self._allocate(tensor.untyped_storage())
        if name not in MOVE_NO_DATA:
            self._count(name, args, outputs, sum(map(_bytes, inputs + outputs)))
        return result

    def _count(self, name: str, args: Any, outputs: list[Tensor], traffic: int) -> None:
        self.kernels += 1
        if name in PRODUCTS:
            left = args[PRODUCTS[name]]
            # The stand-in for a recurrent layer is alone in using a batched product of two directions.
            kind = "recurrence" if name == "bmm" and self._is_recurrent(left, outputs[0]) else "product"
            self.operations[kind] += 2 * outputs[0].numel() * left.shape[-1]
        elif name == "convolution":
            x, weight = args[:2]
            self.operations["convolution"] += _convolution_operations(
                x, outputs[0], weight, is_transposed=args[6]
            )
        elif name == "convolution_backward":
            gradient, x, weight = args[:3]
            once = _convolution_operations(x, gradient, weight, is_transposed=args[7])
            self.operations["convolution"] += once * sum(args[10][:2])  # for the input, and for the weight
        elif name.startswith("_scaled_dot_product"):
            is_backward = name.endswith("backward")
            queries, keys = args[is_backward : is_backward + 2]
            self.operations["attention"] += (10 if is_backward else 4) * queries.numel() * keys.shape[-2]
        else:
            self.traffic += traffic
            return
        self.product_traffic += traffic

    def _is_recurrent(self, left: Tensor, result: Tensor) -> bool:
        return not self.recurrent_shapes.isdisjoint([*left.shape[1:], *result.shape[1:]])

    def _allocate(self, storage: torch.UntypedStorage) -> None:
        if id(storage) not in self.storages:
            self.storages.add(id(storage))
            self.alive += storage.nbytes()
            self.peak = max(self.peak, self.alive)
            weakref.finalize(storage, self._free, id(storage), storage.nbytes())

    def _free(self, key: int, size: int) -> None:
        self.storages.remove(key)
        self.alive -= size


def _tensors(values: Any) -> list[Tensor]:
    nested = (value if isinstance(value, list | tuple) else [value] for value in values)
    return [each for group in nested for each in group if isinstance(each, Tensor)]


def _bytes(tensor: Tensor) -> int:
    return min(tensor.nbytes, tensor.untyped_storage().nbytes())  # an expanded tensor is read once


def _convolution_operations(x: Tensor, result: Tensor, weight: Tensor, is_transposed: bool) -> int:
    return 2 * (x if is_transposed else result).numel() * math.prod(weight.shape[1:])


# Fake tensors take the CPU's paths. These layers stand in where those are too slow to follow, or not a GPU's.


def _replace_layers(model: nn.Module, counter: _Counter, on_gpu: bool) -> None:
    for name, layer in list(model.named_modules()):
        if isinstance(layer, nn.RNNBase):
            model.set_submodule(name, _AllStepsAtOnce(layer, on_gpu))
            counter.recurrent_shapes.add(len(layer.get_parameter("weight_hh_l0")))
        elif on_gpu and isinstance(layer, nn.Dropout) and layer.p:
            model.set_submodule(name, _FusedDropout(layer.p))
        elif on_gpu and isinstance(layer, nn.GroupNorm | nn.LayerNorm):  # CUDA's autocast has them in fp32
            layer.register_forward_pre_hook(lambda _, inputs: inputs[0].float())


class _AllStepsAtOnce(nn.Module):
    """The products of a recurrent layer, and the gates that it keeps, without the loop over the steps."""

    def __init__(self, layer: nn.RNNBase, on_gpu: bool) -> None:
        super().__init__()
        self.layer = layer
        self.on_gpu = on_gpu

    def forward(self, x: Tensor) -> tuple[Tensor, None]:
        """`(..., width)` to `(..., directions × hidden)`."""
        layer = self.layer
        hidden = layer.hidden_size
        suffixes = ["", "_reverse"] if layer.bidirectional else [""]
        rows = x.flatten(0, 1).float() if self.on_gpu else x.flatten(0, 1)
        with torch.autocast("cpu", enabled=torch.is_autocast_enabled("cpu") and not self.on_gpu):
            for index in range(layer.num_layers):
                of_input, of_state = (
                    torch.stack([layer.get_parameter(f"weight_{kind}_l{index}{s}").T for s in suffixes])
                    for kind in ("ih", "hh")
                )
                gates = torch.bmm(rows.expand(len(suffixes), -1, -1), of_input)
                states = gates[..., :hidden].contiguous()
                gates = torch.bmm(states, of_state).add_(gates).sigmoid_()
                if isinstance(layer, nn.LSTM) and not self.on_gpu:
                    gates = _KeepWorkspace.apply(gates)
                rows = torch.cat((gates[..., :hidden] * states).unbind(), dim=1)
        return rows.unflatten(0, x.shape[:2]), None


class _KeepWorkspace(torch.autograd.Function):
    """oneDNN's LSTM keeps about twice its gates' size beside them, as measured."""

    @staticmethod
    def forward(ctx: Any, gates: Tensor) -> Tensor:
        ctx.save_for_backward(gates.new_empty(2, *gates.shape))
        return gates.view_as(gates)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient


class _FusedDropout(nn.Module):
    """A GPU keeps a byte for each value, and drops attention's weights without ever storing them."""

    p = 0.0  # what attention reads

    def __init__(self, rate: float) -> None:
        super().__init__()
        self.rate = rate

    def forward(self, x: Tensor) -> Tensor:
        return torch.native_dropout(x, self.rate, True)[0]
