"""The dashboard as people use it: its own process, the real pipeline, and Chromium."""

import re
from contextlib import contextmanager

import psutil
import pytest
from playwright.sync_api import expect

from svs.data.versions.index import list_versions
from svs.launch.runs import list_runs
from svs.registry.versions import aliased_version
from tests.dashboard.browsing import dashboard_process, open_section, press, serious_findings
from tests.dashboard.sample_workspace import MARKUP, add_version, page_paths, write_songs
from tests.tiny import tiny

pytestmark = pytest.mark.slow

TIMEOUT_MS = 600_000  # for a run, on a busy machine


@contextmanager
def dashboard():
    with dashboard_process() as (process, address):
        yield address
    assert process.returncode == 0


def processes_of(run_id):
    found = psutil.process_iter(["environ"])
    return [process for process in found if (process.info["environ"] or {}).get("SVS_RUN_ID") == run_id]


def test_end_to_end_workflow_from_an_empty_workspace(page, workspace, tmp_path):
    with dashboard() as address:
        page.goto(address)
        assert serious_findings(page) == []
        search_and_watch(page, write_songs(tmp_path))
        add_version(workspace, tiny(), list_versions(workspace)[0].version, 150)
        listen(page)
        promote_and_roll_back(page, workspace)
        add_a_schedule(page)

        open_section(page, "New search")
        page.get_by_label("Steps a trial").fill("1000000")
        press(page, "Start the search")
        expect(page.locator("#trials .badge", has_text="running")).to_be_visible(timeout=TIMEOUT_MS)
        assert serious_findings(page) == []
        run_id = page.url.rpartition("/")[2]
        page.goto("about:blank")

    with dashboard() as address:  # the run survives a restart of the dashboard
        page.goto(f"{address}/runs/{run_id}")
        assert len(processes_of(run_id)) >= 3  # the pipeline, its step and a worker
        press(page, "Cancel run", "Stop it")
        expect(page.locator("#state")).to_have_text("cancelled")
        assert processes_of(run_id) == []


def test_a_timed_search_shows_its_curves_and_chances(page, tmp_path):
    with dashboard() as address:
        page.goto(address)
        page.get_by_role("link", name="Use my own stems").click()
        page.get_by_label("Path", exact=True).fill(str(write_songs(tmp_path)))
        expect(page.get_by_label("Steps a trial")).to_be_visible()
        page.get_by_label("Minutes for the search").fill("30")
        expect(page.get_by_label("Steps a trial")).to_be_hidden()
        page.get_by_label("Steps of training").fill("400")
        expect(page.locator("#command")).to_contain_text(re.compile(r"total_minutes=30.*steps=400", re.S))
        press(page, "Start the search")
        try:
            expect(page.locator("#chances progress").nth(1)).to_be_visible(timeout=TIMEOUT_MS)
            expect(page.get_by_label("Chart: Who was continued")).to_be_visible()
            assert serious_findings(page) == []
        finally:
            press(page, "Cancel run", "Stop it")
            expect(page.locator("#state")).to_have_text("cancelled")


def test_a_fine_tuning_with_a_time_budget_is_estimated_and_started(page, workspace, run_id):
    with dashboard() as address:
        page.goto(f"{address}/search")
        expect(page.get_by_label("Nodes")).to_have_count(0)
        page.get_by_label("Start from a model").fill("99")
        expect(page.locator("[id='train.init-error']")).to_contain_text("no version")
        page.get_by_label("Start from a model").fill("champion")
        expect(page.get_by_label("Depths")).to_be_hidden()
        expect(page.locator("#estimate")).to_contain_text("No earlier run")
        page.get_by_label("Steps of training").fill("")
        page.get_by_label("Minutes of training").fill("90")
        expect(page.locator("#estimate")).to_contain_text(
            re.compile(r"About 1 h 3\d min, judging by 1 earlier")
        )
        assert serious_findings(page) == []
        press(page, "Start the fine-tuning")
        expect(page.locator("#state")).to_have_text("running")
    train = list_runs(workspace)[0].settings["train"]
    assert (train["init"], train["steps"], train["minutes"]) == ("champion", None, 90)


def test_nodes_and_gpus_are_set_for_the_cluster(page, monkeypatch):
    monkeypatch.setenv("SVS_KFP_HOST", "http://127.0.0.1:9")  # the form does not call it
    with dashboard() as address:
        page.goto(f"{address}/search")
        page.get_by_label("Nodes").fill("2")
        page.get_by_label("GPUs a node").fill("2")
        expect(page.locator("#command")).to_contain_text(re.compile(r"submit.*nodes=2.*gpus=2", re.S))
        assert serious_findings(page) == []
        page.get_by_label("Where to run").select_option("local")
        expect(page.get_by_label("Nodes")).to_be_hidden()
        expect(page.locator("#command")).not_to_contain_text("--set distributed")
    monkeypatch.delenv("SVS_KFP_HOST")


def search_and_watch(page, source):
    page.get_by_role("link", name="Use my own stems").click()
    page.get_by_label("Path", exact=True).fill(str(source))
    page.get_by_label("Depths").fill("3, 4")
    expect(page.locator("#depths-error")).to_contain_text("even")
    expect(page.get_by_label("Depths")).to_be_focused()
    page.get_by_label("Depths").fill("3")
    page.get_by_label("TDC-RNN").uncheck()
    page.get_by_label("Steps of training").fill("40")
    expect(page.locator("#command")).to_contain_text(re.compile(r"tfc-tdf\].*train.steps=40", re.S))
    press(page, "Start the search")

    expect(page.locator("#state")).to_have_text("running")
    expect(page.locator("#trials tbody tr")).to_have_count(0)
    page.evaluate("window.neverReloaded = true")
    all_ended = re.compile(r"Trials (3 finished|2 finished, 1 stopped|1 finished, 2 stopped)\s*$")
    expect(page.locator("#trials h2")).to_have_text(all_ended, timeout=TIMEOUT_MS)
    expect(page.locator("#state")).to_have_text("running")
    expect(page.get_by_label("Chart: Trials in order").locator(".point")).to_have_count(3)
    expect(page.locator("#state")).not_to_have_text("running", timeout=TIMEOUT_MS)
    expect(
        page.get_by_text("Version 1 passed its test, and is now in use as the champion.", exact=True)
    ).to_be_visible()
    assert page.evaluate("window.neverReloaded")


def listen(page):
    open_section(page, "Listen")
    press(page, "Play")
    page.wait_for_function("() => document.getElementById('position').value > 0.3")
    press(page, "Pause")
    position = page.get_by_label("Position").input_value()
    page.keyboard.press("4")
    expect(page.get_by_role("radio", name="Challenger")).to_be_checked()
    expect(page.get_by_label("Position")).to_have_value(position)
    with page.expect_download() as download:
        page.get_by_role("link", name="Download: Challenger").click()
    assert download.value.suggested_filename.endswith(".vocals.version 2.wav")

    page.get_by_label("Upload a song").set_input_files(download.value.path())
    expect(page.get_by_role("radio")).to_have_count(3)  # an upload has no reference


def promote_and_roll_back(page, workspace):
    open_section(page, "Models")
    page.get_by_role("link", name="Version 2").click()
    press(page, "Promote", "Run the gate")
    expect(page.locator("#outcome")).to_contain_text("Version 2 does better than version 1")
    assert aliased_version(workspace, "svs", "champion") == 2
    open_section(page, "Models")
    press(page, "Roll back", "Roll back to version 1")
    expect(page.locator("#outcome")).to_contain_text("Version 2 was rolled back")
    assert aliased_version(workspace, "svs", "champion") == 1


def add_a_schedule(page):
    open_section(page, "Schedules")
    page.get_by_label("Name", exact=True).fill("weekly")
    press(page, "Add the schedule")
    expect(page.get_by_text("Every Monday at 03:00")).to_be_visible()
    assert serious_findings(page) == []


def test_every_page_is_accessible_fits_a_phone_and_shows_markup_as_text(page, workspace, run_id):
    findings = []
    with dashboard() as address:
        for path in page_paths(run_id, list_versions(workspace)[0].version):
            page.goto(address + path)
            expect(page.locator("main")).to_have_attribute("data-live", "")
            expect(page.locator(".plot:not(:has(svg))")).to_have_count(0)
            expect(page.locator("main")).to_contain_text(MARKUP)
            for width, scheme in ((1280, "light"), (390, "dark")):
                page.set_viewport_size({"width": width, "height": 800})
                page.emulate_media(color_scheme=scheme)
                page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")
                findings += serious_findings(page)
        page.goto(f"{address}/models/svs/1/report")
        expect(page.get_by_role("rowheader", name=MARKUP).first).to_be_visible()
    assert findings == []
