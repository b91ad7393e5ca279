import base64
import io
from html.parser import HTMLParser
from pathlib import Path

import pytest
import soundfile

from svs.evaluation.report.charts import Axis
from svs.evaluation.report.page import write_report
from svs.evaluation.report.search import describe_lead, grid_of
from svs.evaluation.results import read_evaluation
from svs.models.provenance import Coverage, Curves, Provenance, SearchResult, Trial
from tests.commands import svs
from tests.programs import program
from tests.songs import song, write_song
from tests.tiny import write_params

MARKUP = "<img src=x onerror=alert(1)>"
QUOTED = 'a" onload="alert(1)'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def values(self, attribute, of=None):
        return [found[attribute] for tag, found in self.tags if attribute in found and of in (None, tag)]


def trial(number, state, block, depth, sdr, **rest):
    params = {"model.block": block, "model.depth": depth}
    return Trial(number=number, state=state, params=params, valid_sdr=sdr, **rest)


SEARCH = SearchResult(
    study="study",
    best_trial=1,
    best_params={},
    best_value=4.5,
    pareto_front=[0, 1],
    trials=[
        trial(0, "complete", "tdf", 3, 2.0, real_time_factor=0.01),
        trial(1, "complete", "tfc", 11, 4.5, real_time_factor=0.04),
        trial(2, "complete", "tfc", 11, 3.0, real_time_factor=0.05),
        trial(3, "pruned", "tdf", 3, 2.5),
        trial(4, "failed", "tdf", 11, None, reason=MARKUP),
        trial(5, "failed", "tdf", 11, None),
    ],
)


@pytest.fixture
def report(workspace):
    write_params("evaluate.engine=fast", "evaluate.examples=3")
    for seed, name in enumerate([MARKUP, QUOTED, "a long name " * 9 + "end", "plain"]):
        parts = song(seed, channels=2)
        write_song(Path("data/test", name), parts)
        write_song(Path("estimates", name), {"vocals": parts["vocals"] + parts["accompaniment"] / (2 + seed)})
    svs("evaluate", "--data", "data", "--estimates", "estimates", "--out", "out")
    return Path("out/report.html").resolve()


def test_the_report_is_self_contained_and_escapes_names(report):
    page, evaluation = Page(report), read_evaluation(report.parent)
    assert all(link.startswith(("data:", "#")) for link in page.values("src") + page.values("href"))
    assert not [tag for tag, found in page.tags if tag == "script" or any(n.startswith("on") for n in found)]
    assert "engine: fast" in page.text
    assert "synthetic" not in page.text
    for track in evaluation.per_track:
        assert f"{track.name}{track.scores['vocals']['SDR']:.2f}" in page.text
    assert "ranked 1 of 4" in page.text
    assert "ranked 4 of 4" in page.text

    clips = page.values("src", "audio")
    assert len(clips) == len(page.values("src", "img")) == 3 * 5
    samples, rate = soundfile.read(io.BytesIO(base64.b64decode(clips[0].partition(",")[2])))
    assert len(samples) / rate == pytest.approx(2, abs=0.1)
    assert samples.std() > 0.03


def test_the_search_the_curves_and_synthetic_data_are_shown(report):
    evaluation = read_evaluation(report.parent).model_copy(update={"synthetic": True})
    curves = Curves(loss=[[1.0, 0.5], [2.0, 0.25]], valid_sdr=[[2.0, 3.0]])
    write_report(report, evaluation, {}, Provenance(search=SEARCH, curves=curves, origin=MARKUP), None)
    page = Page(report)
    for words in ("Trial 1 won", "Pareto front", "depth 11", "Training loss", "Step 2: 3", "are synthetic"):
        assert words in page.text
    assert not page.values("src")
    assert page.values("points")[0].split() == ["20.0,100.0", "80.0,0.0"]  # the front, of 0 to 0.05 s


def test_the_grid_holds_the_best_complete_trial_of_each_cell():
    grid = grid_of(SEARCH.trials, None)
    assert grid.columns == ["depth 3", "depth 11"]
    cells = {block: [cell.label or cell.trial.number for cell in row] for block, row in grid.rows}
    assert cells == {"tdf": [0, "failed"], "tfc": ["untried", 1]}


def test_a_report_shows_the_untried_cells_and_claims_no_certainty_from_one_trial(report):
    only = trial(0, "complete", "tfc", 3, 2.0, curve=[[0.25, 2.0]], chance=1.0)
    coverage = Coverage(axes={"model.block": ["tdf", "tfc"], "model.depth": [3, 5]}, minutes_to_fill=2.5)
    search = SEARCH.model_copy(update={"trials": [only], "best_trial": 0, "coverage": coverage})
    write_report(report, read_evaluation(report.parent), {}, Provenance(search=search), None)
    text = Page(report).text
    assert "nothing was compared. Tried: 1 of the 4 pairs of block and depth." in text
    assert "The other 3 would take about 2.5 more minutes." in text
    assert (text.count("untried"), "chance of ending" in text) == (3, False)


def test_a_winner_that_was_outscored_is_explained():
    trials = [
        trial(0, "complete", "tfc", 3, 4.9, curve=[[0.25, 4.9]], chance=0.995),
        trial(1, "pruned", "tdf", 3, 5.1, curve=[[0.25, 5.1]], chance=0.005),
    ]
    lead = describe_lead(SEARCH.model_copy(update={"trials": trials, "best_trial": 0}))
    assert lead.startswith("Its chance of ending best of these 2 is over 99%. Trial 1 scored higher")
    assert "higher" not in describe_lead(SEARCH.model_copy(update={"trials": trials, "best_trial": 1}))
    trials[1] = trial(1, "pruned", "tdf", 3, 5.5, curve=[[0.25, 4.0], [0.5, 5.5]])
    lead = describe_lead(SEARCH.model_copy(update={"trials": trials, "best_trial": 0}))
    assert lead.endswith("Trial 1 has a higher score, but only after more training.")


@pytest.mark.parametrize("values", [[0], [3.0, 3.0], [-100, 100], [0.051, 0.052], [-7.3, -0.2], [0, 150_000]])
def test_an_axis_encloses_its_values_with_a_few_distinct_ticks(values):
    axis = Axis.around(values)
    assert all(0 <= axis.percent(value) <= 100 for value in values)
    assert 2 <= len({label for _, label in axis.ticks}) == len(axis.ticks) <= 8


@pytest.mark.slow
def test_the_report_works_in_a_phone_sized_browser(report):
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=program("chromium")).new_page(
            viewport={"width": 360, "height": 740}
        )
        events = []
        for event in ("dialog", "console", "requestfailed"):
            page.on(event, lambda found: events.append(found))
        page.goto(report.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert MARKUP in page.locator("#tracks").inner_text()
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        playing = "async audio => { audio.muted = true; await audio.play(); return audio.duration }"
        assert page.locator("audio").first.evaluate(playing) == pytest.approx(2, abs=0.2)
        light = page.evaluate("getComputedStyle(document.body).backgroundColor")
        page.emulate_media(color_scheme="dark")
        assert page.evaluate("getComputedStyle(document.body).backgroundColor") != light
        assert events == []
