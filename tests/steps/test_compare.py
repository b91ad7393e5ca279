from pathlib import Path
from statistics import fmean, stdev

import pytest

from svs.steps.compare import systems
from svs.steps.configure import configure
from tests.commands import svs
from tests.tiny import write_params


@pytest.mark.slow
def test_each_value_is_trained_on_each_seed_and_a_failure_is_a_row(corpus):
    write_params(f"data.source={corpus.version}", "evaluate.engine=fast")
    result = svs(
        "compare", "--vary", "train.learning_rate=0.02,1e-9,1e30", "--seeds", 2, "--steps", 30, "--json"
    )
    quick, stuck, diverged = result.json["rows"]
    assert (result.json["split"], quick["steps"], stuck["steps"]) == ("valid", 30, 30)
    assert len(set(quick["sdr_by_seed"])) == 2
    assert (quick["sdr"], quick["sdr_spread"]) == (fmean(quick["sdr_by_seed"]), stdev(quick["sdr_by_seed"]))
    assert quick["sdr"] > stuck["sdr"] + 2
    assert "diverged" in diverged["failure"]
    assert (
        f"| {quick['sdr']:.2f} ± {quick['sdr_spread']:.2f} |" in Path("comparison/comparison.md").read_text()
    )
    assert Path("comparison/comparison.png").read_bytes().startswith(b"\x89PNG")


def test_a_published_score_is_shown_only_for_the_unmodified_preset():
    def settings_for(preset, more):
        return configure(preset=preset, assignments=more).settings

    found = systems(["tfc-tdf-7"], "model.width=24,8", settings_for)
    assert [system.published and system.published.sdr for system in found] == [7.07, None]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "nothing to compare"),
        (["--vary", "train.steps=1,2"], "same data, seeds and budget"),
        (["unet"], "Did you mean"),
    ],
)
def test_an_invalid_comparison_is_rejected(arguments, words):
    assert words in svs("compare", *arguments, status=2).err
