"""Weights that were changed on the disk still load, so only their checksum can tell."""

from pathlib import Path

from tests.commands import svs
from tests.damage.finished import EVALUATE, TRAIN, damage


def test_a_model_folder_is_refused(expected):
    damage(Path("model/weights.safetensors"), "zeroed")
    for command in (EVALUATE, ["models", "register", "model"]):
        assert "weights.safetensors is damaged" in svs(*command, status=2).err


def test_a_checkpoint_is_refused_and_its_remedy_works(expected, workspace):
    [checkpoint] = workspace.root.glob("checkpoints/*")
    whole = checkpoint.read_bytes()
    for changed in (whole[:-400] + bytes(400), whole.replace(b'best_step\\":2', b'best_step\\":1')):
        checkpoint.write_bytes(changed)
        assert f"{checkpoint} is damaged" in svs(*TRAIN, status=2).err
    checkpoint.unlink()
    assert svs(*TRAIN).json["valid_sdr"] == expected.valid_sdr
