"""A trained model with other stems, as the start of a fine-tuning."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from svs.data.stems import ACCOMPANIMENT, KARAOKE, OTHER, VOICES
from svs.models.base import SeparationModel, Signature


def nearest_stem(stem: str, stems: Sequence[str]) -> str:
    """The one of `stems` that sounds most like `stem`, as far as their names tell."""
    band = (ACCOMPANIMENT, KARAOKE, OTHER)
    if stem in VOICES:
        alike: Sequence[str] = VOICES
    else:
        alike = band if stem in band else band[::-1]
    return next(name for name in (stem, *alike, stems[0]) if name in stems)


def with_stems(model: SeparationModel[Any], signature: Signature) -> SeparationModel[Any]:
    """A copy of `model` that gives the stems of `signature`. Each begins as the nearest that `model` gives.

    It needs no family by name: what belongs to a stem is whatever grows in a model with one more stem.
    """
    family = type(model)
    stems = model.signature.stems
    sources = [stems.index(nearest_stem(stem, stems)) for stem in signature.stems]
    one_more = model.signature.model_copy(update={"stems": [*stems, "one_more"]})
    with torch.device("meta"):
        larger = family(model.config, one_more)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)  # every process must build the same start
        copy = family(model.config, signature)
    _copy_weights(model, model, larger, copy, sources)
    copy.provenance = model.provenance
    return copy.train(model.training)


@torch.no_grad()
def _copy_weights(
    model: SeparationModel[Any], old: nn.Module, larger: nn.Module, new: nn.Module, sources: list[int]
) -> None:
    """Fill `new` from `old`, which is a module of `model`. `larger` is the same with one more stem."""
    for name, tensor in _own_tensors(new).items():
        weights = _own_tensors(old)[name]
        for axis, size in enumerate(_own_tensors(larger)[name].shape):
            growth = size - weights.shape[axis]
            if growth and weights.shape[axis] == growth * len(model.signature.stems):
                by_stem = weights.unflatten(axis, (model.stem_runs(old), len(model.signature.stems), -1))
                weights = by_stem.index_select(axis + 1, torch.tensor(sources)).flatten(axis, axis + 2)
        if weights.shape == tensor.shape:  # one that does not divide by stem begins untrained
            tensor.copy_(weights)
    children = list(old.children())
    if len(list(larger.children())) > len(children):  # a module for each stem
        for child, source in zip(new.children(), sources, strict=True):
            child.load_state_dict(children[source].state_dict())
    else:
        for old_child, larger_child, child in zip(children, larger.children(), new.children(), strict=True):
            _copy_weights(model, old_child, larger_child, child, sources)


def _own_tensors(module: nn.Module) -> dict[str, Tensor]:
    return dict(module.named_parameters(recurse=False)) | dict(module.named_buffers(recurse=False))
