"""A trained model as the start for other stems."""

import pytest
import torch

from svs.models.factory import presets
from svs.models.new_stems import nearest_stem, with_stems
from tests.models.networks import narrow, noise, signature

SMALL = [name for name in presets() if name.endswith("-small")]


@pytest.mark.parametrize(
    ("preset", "changes"), [*((name, {}) for name in SMALL), ("unet-small", {"bands": None})], ids=str
)
def test_each_new_stem_begins_as_the_nearest_old_one(preset, changes):
    model = narrow(preset, signature(stems=["other", "vocals"]), **changes).eval()
    copy = with_stems(model, signature(stems=["lead_vocals", "backing_vocals", "drums"]))
    mixture = noise(1, 2, 4096)
    with torch.inference_mode():
        old = model(mixture)
        assert not torch.allclose(old[:, 0], old[:, 1])
        torch.testing.assert_close(copy(mixture), old[:, [1, 1, 0]])


def test_the_nearest_stem():
    four = ["drums", "bass", "other", "vocals"]
    wanted = ["bass", "piano", "lead_vocals", "karaoke"]
    assert [nearest_stem(stem, four) for stem in wanted] == ["bass", "other", "vocals", "other"]
    assert nearest_stem("drums", ["vocals"]) == "vocals"
