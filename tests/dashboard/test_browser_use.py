"""What goes wrong only in real use: typing, going back, leaving a page, a restart, a phone."""

import re
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest import mock

import pytest
import soundfile
from playwright.sync_api import expect

from svs.data.versions.index import list_versions
from svs.launch.local import log_file, stop_processes
from svs.launch.runs import get_run, list_runs, start_run
from svs.launch.schedules import add_schedule, list_schedules
from svs.registry.gate.comparison import Gate
from svs.registry.versions import aliased_version
from svs.runs.records import create_run, end_run, start_step, update_run, update_step
from svs.schedules.records import update_schedule
from svs.storage.locks import lock
from tests.commands import svs
from tests.dashboard.browsing import DashboardThread, dashboard_process, open_section, press, serious_findings
from tests.dashboard.sample_workspace import MARKUP, add_version
from tests.evaluation.faulty_songs import HighPass, write_faulty_source
from tests.songs import RATE, song, write_song, write_source
from tests.tiny import tiny, write_params

pytestmark = pytest.mark.slow

# Keeps every take that was started, with its clock time and its volume, and counts media elements' seeks.
WATCH_AUDIO = """
window.takes = [];
window.seeks = 0;
document.addEventListener("seeking", () => seeks++, true);
const { connect, start } = AudioBufferSourceNode.prototype;
AudioBufferSourceNode.prototype.connect = function (volume) {
  this.volume = volume;
  return connect.call(this, volume);
};
AudioBufferSourceNode.prototype.start = function (when, offset) {
  takes.push({ when, offset, gain: this.volume.gain });
  return start.call(this, when, offset);
};
"""


@pytest.fixture
def dashboard(page, workspace):
    dashboard = DashboardThread(workspace)
    dashboard.start()
    yield dashboard
    page.goto("about:blank")
    dashboard.stop()


@pytest.fixture
def visit(page, dashboard):
    return lambda path: page.goto(dashboard.address + path)


@pytest.fixture
def no_launch():
    """Runs are recorded, and stay "running" without a process."""
    with mock.patch("svs.launch.local.launch"):
        yield


def ago(**length):
    return (datetime.now(UTC) - timedelta(**length)).isoformat(timespec="milliseconds")


def error_of(page, field):
    return page.locator(f"[id='{field}-error']")


def force(page, visit, version):
    visit(f"/models/svs/{version}")
    press(page, "Force")
    page.get_by_label("Reason", exact=True).fill("the client prefers it")
    press(page, "Force it")
    expect(page.get_by_role("heading", level=1)).to_contain_text("champion")


def roll_back(page):
    open_section(page, "Models")
    press(page, "Roll back", "Roll back to version 1")
    expect(page.get_by_text("Version 1 is the champion of svs")).to_be_visible()


@contextmanager
def held_up(target, name):
    """Within the block, a call of that method waits before it does its work."""
    released = threading.Event()
    work = getattr(target, name)
    with mock.patch.object(target, name, lambda *args: released.wait() and work(*args)):
        try:
            yield
        finally:
            released.set()


@pytest.mark.usefixtures("no_launch")
def test_the_form_starts_only_what_it_shows(page, visit, workspace):
    visit("/search")
    for block in ("tfc", "tfc-tdf", "tdc-rnn"):
        page.locator(f"[name=blocks][value={block}]").uncheck()
    page.get_by_label("Minutes for the search").fill("")
    page.get_by_label("Trials", exact=True).fill("0")
    page.get_by_role("button", name="Start the").click()
    expect(error_of(page, "search.trials")).to_contain_text("nothing chooses among the models")
    assert list_runs(workspace) == []

    page.get_by_label("Trials", exact=True).fill("2")
    expect(page.locator("#request")).to_contain_text("Tries 2 of 6 models")
    page.get_by_label("Trials", exact=True).fill("0")
    page.locator("[name=blocks][value=tdf]").uncheck()
    page.get_by_label("Depths").fill("5")
    expect(page.locator("#request")).to_have_text("Trains unet tdc 5 for 12 steps, without a search.")
    press(page, "Start the training")
    expect(page.locator("#state")).to_have_text("running")
    model = list_runs(workspace)[0].settings["model"]
    assert (model["block"], model["depth"]) == ("tdc", 5)


def test_typing_outlasts_another_profile_a_reload_and_back(page, visit):
    source = str(write_source(Path("stems").absolute(), 1, 1, 1))
    visit("/search")
    page.get_by_label("Songs").select_option("path")
    page.get_by_label("Path", exact=True).fill(source)
    page.get_by_label("Model name").fill("mine")
    page.locator("[name=blocks][value=tdc]").uncheck()
    page.get_by_role("link", name="cpu profile").click()
    expect(page.get_by_label("Minutes of training")).to_have_value("31")  # untouched, so it is the profile's
    expect(page.get_by_label("Songs")).to_have_value("path")
    expect(page.get_by_label("Path", exact=True)).to_have_value(source)
    expect(page.get_by_label("Model name")).to_have_value("mine")
    expect(page.locator("[name=blocks][value=tdc]")).not_to_be_checked()

    page.get_by_label("Workers").fill("3")
    page.reload()
    expect(page.locator("#command")).to_contain_text("search.workers=3")
    open_section(page, "Schedules")
    page.get_by_label("Name", exact=True).fill("weekly")
    page.go_back()
    expect(page.get_by_label("Workers")).to_have_value("3")
    page.go_forward()
    expect(page.get_by_label("Name", exact=True)).to_have_value("weekly")


@pytest.mark.usefixtures("no_launch")
def test_a_form_outlasts_a_restart(page, visit, dashboard, workspace):
    visit("/search")
    page.get_by_label("Model name").fill("mine")
    expect(page.locator("#command")).to_contain_text("mine")
    dashboard.stop()
    dashboard.start()
    press(page, "Start the search")
    expect(page.locator("#state")).to_have_text("running")
    assert [run.settings["name"] for run in list_runs(workspace)] == ["mine"]

    visit("/schedules")
    page.get_by_label("Name", exact=True).fill("weekly")
    dashboard.stop()
    press(page, "Add the schedule")
    expect(page.get_by_text("What you entered is kept")).to_be_visible()
    dashboard.start()
    press(page, "Add the schedule")
    expect(page.get_by_role("heading", name="weekly")).to_be_visible()
    expect(page.get_by_label("Name", exact=True)).to_have_value("")


@pytest.mark.usefixtures("no_launch")
def test_an_empty_folder_starts_no_run(page, visit, workspace):
    Path("empty").mkdir()
    visit("/search?data=empty")
    page.get_by_label("Depths").fill("4")
    press(page, "Start the search")
    expect(error_of(page, "depths")).to_contain_text("even")
    expect(error_of(page, "source")).to_contain_text("No song was found")
    assert list_runs(workspace) == []


@pytest.mark.usefixtures("no_launch")
def test_a_failed_run_is_edited_and_run_again(page, visit, workspace):
    settings = tiny("data.source=moved", "name=mine", "train.learning_rate=0.123")
    failed = create_run(workspace, settings, "me", str(Path.cwd()))
    end_run(workspace, failed, "failed", "There is no such folder.")
    visit(f"/runs/{failed}")
    page.get_by_role("link", name="Edit and run again").click()
    page.get_by_label("Path", exact=True).fill(str(write_source(Path("stems"), 1, 1, 1)))
    press(page, "Start the search")
    expect(page.locator("#state")).to_have_text("running")
    again = list_runs(workspace)[0].settings
    assert (again["data"]["source"], again["name"]) == ("stems", "mine")
    assert (again["train"], again["search"]) == (settings.train.model_dump(), settings.search.model_dump())


def test_every_mistake_in_a_schedule_is_marked_at_once(page, visit, workspace):
    wrong = {
        "name": "my songs",
        "cron": "mondays",
        "timezone": "Berlin",
        "webhook": "example",
        "path": "absent",
    }
    visit("/schedules")
    page.get_by_label("Songs").select_option("path")
    for field, typed in wrong.items():
        page.locator(f"#{field}").fill(typed)
    press(page, "Add the schedule")
    expect(page.locator("[aria-invalid=true]")).to_have_count(5)
    expect(page.locator("#name")).to_be_focused()
    expect(error_of(page, "timezone")).to_contain_text("Europe/Berlin")
    assert {field: page.locator(f"#{field}").input_value() for field in wrong} == wrong
    assert "example" not in page.evaluate("JSON.stringify(history.state)")  # a webhook is a secret
    assert list_schedules(workspace) == []


def test_going_back_shows_the_present_champion(page, run_id, visit):
    force(page, visit, 2)
    forced_at = page.url
    roll_back(page)
    while page.url != forced_at:
        page.go_back()
    expect(page.get_by_role("button", name="Force")).to_be_visible()
    expect(page.get_by_role("status").filter(has_text="Version 2")).to_have_count(0)


def test_a_page_that_is_left_open_catches_up(page, run_id, visit):
    page.clock.install()
    visit("/models")
    expect(page.get_by_text("Version 1 is the champion of svs")).to_be_visible()
    svs("models", "promote", "2", "--force", "--reason", "from a terminal")
    page.clock.fast_forward("00:20")
    expect(page.get_by_text("Version 2 is the champion of svs")).to_be_visible()


def test_a_candidate_that_is_refused_or_passed_over_no_longer_waits(page, run_id, visit, workspace):
    approve = page.get_by_role("button", name="Approve", exact=True)
    history = page.locator(".history > li")

    def judge(*settings):
        write_params("gate.approval=true", *settings)
        decisions = history.count()
        press(page, "Promote", "Run the gate")
        expect(history).to_have_count(decisions + 1)

    visit("/models/svs/2")
    judge()
    expect(approve).to_be_visible()
    judge("gate.min_gain_db=50")
    expect(approve).to_have_count(0)
    judge()
    expect(approve).to_be_visible()

    force(page, visit, add_version(workspace, tiny(), list_versions(workspace)[0].version, 2))
    visit("/models/svs/2")
    expect(approve).to_have_count(0)
    expect(history.first).to_contain_text(re.compile("Version 3.*Version 2 no longer waits", re.S))
    expect(history.first.locator("blockquote")).to_contain_text("the client prefers it")


@pytest.mark.usefixtures("no_launch")
def test_a_resumed_run_keeps_its_start_and_its_durations(page, visit, workspace):
    run_id = create_run(workspace, tiny(), "me", ".")
    started = ago(hours=5)
    update_run(workspace, run_id, started=started)
    start_step(workspace, run_id, "prepare")
    update_step(workspace, run_id, "prepare", started=started)
    end_run(workspace, run_id, "cancelled", ended=ago(hours=3))
    visit(f"/runs/{run_id}")
    press(page, "Resume")
    expect(page.locator("#state")).to_have_text("running")
    expect(page.locator(".heading time")).to_have_attribute("datetime", started)
    expect(page.locator(".heading")).to_contain_text(re.compile(r"2 h \d min"))
    start_step(workspace, run_id, "prepare")
    expect(page.locator(".steps li.running")).to_contain_text(re.compile(r"2 h \d min"))
    expect(page.locator("#attempts li")).to_contain_text(["cancelled after 2 h 0 min", "running"])


def test_a_version_shows_that_it_was_rolled_back(page, run_id, visit):
    force(page, visit, 2)
    roll_back(page)
    visit("/models/svs/2")
    expect(page.locator(".history li").first).to_contain_text(re.compile("rolled back", re.I))


def test_a_killed_run_ends_when_it_was_killed(page, visit, workspace):
    run_id = start_run(workspace, tiny(), "me")
    touched = set()
    while len(touched) < 3:
        touched.add(log_file(workspace, run_id).stat().st_mtime)
        time.sleep(0.05)
    stop_processes(run_id)
    killed = time.time()
    time.sleep(2)
    visit("/runs")
    run = get_run(workspace, run_id)
    assert max(touched) - 0.01 <= datetime.fromisoformat(run.ended).timestamp() <= killed
    expect(page.locator("tbody tr")).to_contain_text(
        re.compile(rf"failed.* {round(run.seconds) % 60} s", re.S)
    )


@pytest.mark.usefixtures("no_launch")
def test_a_schedule_shows_a_missed_time_and_a_failed_run(page, visit, workspace):
    add_schedule(workspace, "nightly", "0 3 * * *", "Europe/Berlin", tiny())
    update_schedule(workspace, "nightly", served=ago(days=2))
    visit("/")
    expect(page.get_by_role("alert")).to_contain_text(re.compile("nightly has not run.*no scheduler", re.S))
    open_section(page, "Schedules")
    card = page.locator(".schedule")
    expect(card).to_contain_text("Every day at 03:00 (Europe/Berlin)")
    expect(card.get_by_role("heading")).to_contain_text("missed")
    assert serious_findings(page) == []

    page.get_by_label("Name", exact=True).fill("half typed")
    press(page, "Start the scheduler", "Stop the scheduler")
    expect(card).to_contain_text(re.compile(r"Last run.*running", re.S))
    expect(card).not_to_contain_text("missed")
    end_run(workspace, list_runs(workspace)[0].id, "failed", "The disk is full.")
    expect(card.get_by_role("alert")).to_contain_text("The last run of nightly failed. The disk is full.")
    expect(page.get_by_label("Name", exact=True)).to_have_value("half typed")
    open_section(page, "Overview")
    expect(page.get_by_role("alert")).to_contain_text("The last run of nightly failed.")


def test_a_gate_and_an_audit_show_wherever_one_looks(page, run_id, visit, workspace, monkeypatch):
    monkeypatch.setattr("svs.steps.audit.open_model", lambda *_: HighPass())
    write_params("separate.backend=eager")
    data = list_versions(workspace)[0].version
    gate = page.get_by_role("progressbar", name="Judging")
    audit = page.get_by_role("progressbar", name="Auditing")
    with held_up(Gate, "against"), held_up(HighPass, "forward"):
        visit("/models/svs/2")
        press(page, "Promote", "Run the gate")
        expect(gate).to_be_visible()
        visit(f"/data/{data}")
        press(page, "Audit the songs")
        expect(audit).to_be_visible()
        for path, bars in {
            f"/data/{data}": [audit],
            "/data": [audit],
            "/models": [gate],
            "/models/svs/2": [gate],
            "/": [gate, audit],
        }.items():
            visit(path)
            for bar in bars:
                expect(bar).to_be_visible()
    expect(page.get_by_text("Nothing is running.")).to_be_visible()
    expect(page.get_by_role("link", name="svs version 2")).to_be_visible()


def test_a_gate_that_a_restart_cut_off_says_so_and_starts_again(page, run_id, visit, workspace):
    with dashboard_process() as (process, address):
        page.goto(f"{address}/models/svs/2")
        with lock(workspace, "the champion of svs"):  # which the gate must wait for
            with page.expect_response(lambda response: response.status == 303):
                press(page, "Promote")
                page.get_by_role("button", name="Run the gate").click(no_wait_after=True)
            page.goto("about:blank")
            process.kill()
            process.wait()
    visit("/models/svs/2")
    expect(page.get_by_role("alert")).to_contain_text("Judging svs version 2 was cut off.")
    press(page, "Start it again")
    expect(page.get_by_role("heading", level=1)).to_contain_text("champion")
    expect(page.get_by_role("alert")).to_have_count(0)
    assert aliased_version(workspace, "svs", "champion") == 2


def test_changes_run_from_the_older_version_to_the_newer(page, visit):
    source = write_source(Path("stems"), 1, 1, 1)
    older = svs("data", "prepare", source, "--json").json["version"]
    write_song(source / "train" / "new song", song(99))
    newer = svs("data", "prepare", source, "--json").json["version"]
    for shown, other in ((older, newer), (newer, older)):
        visit(f"/data/{shown}?since=")
        page.locator("#since").select_option(other)
        expect(page.locator("#changes tbody tr")).to_have_text([re.compile("new song.*added")])


def test_a_menu_waits_for_enter_and_keeps_the_focus(page, run_id, visit):
    visit("/listen")
    title = page.locator("#player h2")
    expect(title).to_have_text(MARKUP)
    page.evaluate("window.neverReloaded = true")
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    menu = page.get_by_label("Song", exact=True)
    menu.focus()
    page.keyboard.press("ArrowDown")
    page.keyboard.press("ArrowDown")
    page.wait_for_timeout(300)
    assert [url for url in asked if "song=" in url] == []
    page.keyboard.press("Enter")
    expect(title).to_have_text(menu.locator("option").nth(2).inner_text())
    expect(menu).to_be_focused()
    page.get_by_label("Stem").select_option("accompaniment")
    expect(page.get_by_text("the true accompaniment")).to_be_visible()
    assert page.evaluate("window.neverReloaded")


def test_takes_play_from_one_clock(page, run_id, visit):
    page.add_init_script(WATCH_AUDIO)
    visit("/listen")
    press(page, "Play")
    page.wait_for_function("() => document.getElementById('position').value > 0.2")
    for key in "343434":
        page.keyboard.press(key)
    assert page.evaluate("seeks") == 0
    page.wait_for_function(
        "() => takes.map(take => take.gain.value.toFixed(3)).join() == '0.000,0.000,0.000,1.000'"
    )
    starts = page.evaluate("takes.map(take => [take.when, take.offset])")
    assert starts == [starts[0]] * 4  # together, and none again for a switch


def test_uploads_of_one_name_differ(page, run_id, visit):
    visit("/listen")
    uploads = page.get_by_label("Song", exact=True).locator("option", has_text="take.wav")
    for number in (1, 2):
        soundfile.write("take.wav", sum(song(number).values()).T, RATE)
        expect(page.locator("#player")).to_be_visible()
        page.get_by_label("Upload a song").set_input_files("take.wav")
        expect(uploads).to_have_count(number)
    expect(uploads).to_have_text(["Your upload: take.wav", "Your upload: take.wav (2)"])
    expect(page.locator("#player h2")).to_have_text("take.wav (2)")


def test_runs_show_their_model_and_what_was_asked_for(page, visit, workspace):
    create_run(workspace, tiny("name=karaoke", "train.init='3'", "train.learning_rate=0.123"), "me", ".")
    create_run(workspace, tiny("name=podcast"), "me", ".")
    visit("/runs")
    rows = page.locator("tbody tr")
    expect(rows).to_contain_text(["podcast", "karaoke"])
    expect(rows.first).to_contain_text("Tries 3 of 15 models")
    rows.last.get_by_role("link").click()
    expect(page.locator("#request")).to_contain_text("Fine-tunes version 3 for 12 steps.")
    page.get_by_text("Settings that differ").click()
    expect(page.get_by_text("train.learning_rate: 0.123")).to_be_visible()


def test_a_message_offers_a_button_in_place_of_a_command(page, run_id, visit, workspace):
    visit("/runs/none")
    expect(page.locator("main")).not_to_contain_text("`")
    page.locator("#problem").get_by_role("link", name="Runs").click()
    expect(page.get_by_role("heading", level=1)).to_have_text("Runs")

    failed = create_run(workspace, tiny("name=svs"), "me", ".")
    end_run(workspace, failed, "failed", f"{MARKUP} Run `svs models promote 2 --force --reason TEXT`.")
    visit(f"/runs/{failed}")
    expect(page.get_by_role("alert")).to_contain_text(MARKUP)
    page.get_by_role("link", name="Force version 2").click()
    expect(page.get_by_role("dialog")).to_contain_text("Force version 2 past the gate?")


def test_the_audit_sets_suspicions_apart_and_plays_them_on_a_phone(page, visit, monkeypatch):
    monkeypatch.setattr("svs.steps.audit.open_model", lambda *_: HighPass())
    version = svs("data", "prepare", write_faulty_source(swapped=MARKUP), "--json").json["version"]
    svs("data", "check", version, "--model", "perfect", "--set", "separate.backend=eager")
    page.set_viewport_size({"width": 360, "height": 800})
    visit(f"/data/{version}")
    card = page.locator("#audit").bounding_box()
    box = page.locator("audio").first.bounding_box()
    assert card["x"] < box["x"] < box["x"] + box["width"] < card["x"] + card["width"] <= 360

    expect(page.get_by_text("A sure fault was found in 1 of 4 songs.")).to_be_visible()
    expect(page.get_by_label("Faulty songs")).to_contain_text(f"test/{MARKUP}")
    page.get_by_text("1 song that only the model suspects").click()
    expect(page.get_by_text("Listen before you trust these")).to_be_visible()
    assert serious_findings(page) == []
    player = page.get_by_label("The accompaniment of late voice")
    player.press("Space")
    expect(player).not_to_have_js_property("currentTime", 0)
    assert 5 <= player.evaluate("audio => audio.duration") <= 7
