"""A plug-in's metric. It is here for the registry's fixtures, which have models of known quality."""

import sys
from pathlib import Path

import pytest

from svs.plugins.modules import only_modules
from tests.commands import svs
from tests.plugins.packages import EXAMPLE, install
from tests.tiny import write_params

METRIC = (EXAMPLE / "svs_example/metric.py").read_text()
CHOSEN = ["evaluate.engine=fast", "evaluate.examples=0", "evaluate.extra_metrics=[pause-level]"]


@pytest.fixture(autouse=True)
def _forget_the_plugin():
    with only_modules([]):
        yield
    for name in ("pauses", "my_metric"):
        sys.modules.pop(name, None)


def evaluate(registry, model, *options):
    return svs(
        "evaluate", "--model", model, "--data", registry.corpus.version, "--out", "out", *options, "--json"
    ).json


def test_a_packages_metric_is_scored_recorded_and_held_to_a_margin(registry, monkeypatch):
    install(monkeypatch, "pauses", METRIC, "svs.metrics", {"pause-level": "PauseLevel"})
    write_params(*CHOSEN)
    model = registry.folder("best")
    found = evaluate(registry, model)
    assert found["scores"]["vocals"]["pause-level"] < found["floor"]["vocals"]["pause-level"] - 6
    assert "Lower is better. From the package pauses 1.0." in Path(found["report"]).read_text()

    svs("models", "register", model, "--evaluation", "out")
    [version] = svs("models", "list", "--json").json
    assert version["scores"]["plugins"] == [
        {"kind": "metric", "name": "pause-level", "package": "pauses", "version": "1.0"}
    ]
    assert "the metric pause-level, from pauses 1.0" in svs("models", "card", "1").out

    registry.add_champions("fair")
    decision = registry.promote(1, gate={"metric_margins": {"pause-level": 0}})
    assert decision.promoted  # its level is lower, which is better
    result = decision.figures.metrics["pause-level"]["vocals"]
    assert result.challenger < result.baseline


@pytest.mark.slow
def test_a_modules_metric_reaches_the_workers_and_an_edit_scores_again(registry):
    def level(source):
        Path("my_metric.py").write_text(source)
        found = evaluate(registry, model, "--set", "evaluate.workers=2", "--set", "plugins=[my_metric.py]")
        return found["scores"]["vocals"]["pause-level"]

    write_params(*CHOSEN)
    model = registry.folder("best")
    assert level(METRIC.replace("10 * np.log10", "20 * np.log10")) == pytest.approx(2 * level(METRIC))
