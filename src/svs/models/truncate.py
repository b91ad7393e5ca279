"""Truncating a trained model, to listen to and score the output of its first blocks."""

from typing import Any

from svs.models.base import SeparationModel
from svs.models.folder import model_digest
from svs.models.provenance import Provenance

# The truncated model was trained on the same data, but the full model's scores and curves do not apply.
INHERITED = {
    "data_version",
    "synthetic",
    "licence",
    "teacher_digest",
    "trained_on",
    "trained_on_mixes",
    "trained_on_incomplete",
}


def first_blocks(model: SeparationModel[Any], count: int) -> SeparationModel[Any]:
    """`model` with its first `count` blocks alone, not trained again."""
    shorter = model.keep_blocks(count)
    shorter.int8_ranges = {}  # they were measured with all its blocks
    origin = f"the first {count} of the blocks of the model {model_digest(model)}"
    shorter.provenance = Provenance(origin=origin, **model.provenance.model_dump(include=INHERITED))
    return shorter
