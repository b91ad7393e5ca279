"""Settings small enough that a training takes a second."""

from pathlib import Path

from svs.settings.layers import assignment_layer, resolve

TINY = [
    "model.width=4",
    "model.depth=3",
    "model.n_fft=128",
    "model.frames=16",
    "train.steps=12",
    "train.validations=2",
    "train.precision=fp32",
    "train.augment.speed=0",
    "search.trials=3",
    "search.steps=4",
    "search.space={model: {block: [tdf, tdc, tfc, tfc-tdf, tdc-rnn], depth: [3, 5, 7]}}",
    "separate.batch_size=16",
    "separate.backend=torch",  # OpenVINO would take longer to compile the model than to run it
    "evaluate.workers=1",
    "evaluate.examples=1",
]


def tiny(*assignments):
    return resolve(map(assignment_layer, [*TINY, *assignments])).settings


def write_params(*assignments):
    """Leave the tiny settings in the working folder, where every command finds them."""
    Path("params.yaml").write_text(tiny(*assignments).model_dump_json())
