"""`svs.testing` finds the mistakes that it is for."""

import importlib
from pathlib import Path

import pytest

from svs import testing
from svs.evaluation.metrics.chosen import METRICS
from tests.plugins.packages import EXAMPLE

CLASSES = {
    "block": "GatedConv",
    "loss": "LogMSE",
    "augmentation": "Tilt",
    "family": "Framewise",
    "metric": "PauseLevel",
}


@pytest.mark.parametrize(
    ("kind", "right", "wrong", "message"),
    [
        ("block", "padding=kernel // 2", "padding=0", r"should give \(2, 16, 8, 32\), not \(2, 16, 6, 30\)"),
        ("block", '"gated-conv"', '"tfc"', "The name tfc belongs to svs"),
        ("block", "2d(2 * width)", "2d(2 * width, track_running_stats=False)", "the others in its batch"),
        (
            "family",
            "        self.stft =",
            "        self.spare = nn.Linear(1, 1)\n        self.stft =",
            "no gradient",
        ),
        ("family", ".float().sigmoid()", ".float().sigmoid().bernoulli()", "Every gradient is zero"),
        ("family", "log1p()", "log()", "should be finite"),
        ("family", "masks * spectrum", "(masks.max().item() > 0) * masks * spectrum", "shapes and no values"),
        ("loss", ".log10().mean()", ".log10()", "a tensor of one number"),
        ("loss", "return (", "return -(", "should fall as the estimate improves"),
        ("loss", "mean(dim=(2, 3))", "mean(dim=(2, 3)).sqrt()", "finite for an exact estimate"),
        ("loss", "(error + ", "(error[error >= 0] + ", "shapes and no values"),
        ("augmentation", "rng.uniform", "np.random.uniform", "Use no other chance"),
        ("augmentation", "* delayed", "* delayed[[0, 0]]", "should keep the shape"),
        ("augmentation", "* delayed", "* 0", "changed no stem"),
        ("metric", "higher_is_better = False", "", "but `higher_is_better` is True"),
        ("metric", " + 1e-10", " + np.inf", "should return a finite float"),
        ("metric", "        starts =", "        audio.estimate[0] = 0\n        starts =", "read-only"),
        ("metric", "1e-10", "np.random.rand()", "should score the same"),
        ("metric", "return float(", "float(", "gave no score"),
    ],
)
def test_a_mistake_is_named(kind, right, wrong, message, monkeypatch):
    source = (EXAMPLE / f"svs_example/{kind}.py").read_text()
    assert right in source
    Path("mistaken.py").write_text(source.replace(right, wrong))
    monkeypatch.syspath_prepend(Path.cwd())
    with pytest.raises(AssertionError, match=message):
        getattr(testing, f"check_{kind}")(getattr(importlib.import_module("mistaken"), CLASSES[kind]))


@pytest.mark.parametrize("name", METRICS.builtins)
def test_our_own_metrics_pass(name):
    testing.check_metric(METRICS.load(name))
