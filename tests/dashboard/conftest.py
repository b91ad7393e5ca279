import re
import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from svs.launch.runs import cancel_run, list_runs
from svs.workspace import Workspace
from tests.dashboard.page_client import PageClient
from tests.dashboard.sample_workspace import populate
from tests.programs import program
from tests.tiny import write_params

TIMEOUT_MS = 90_000
REFUSED = "status of 422|ERR_CONNECTION_REFUSED"  # a form with a mistake, or a dashboard that a test stopped


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    workspace = Workspace(tmp_path_factory.mktemp("stocked") / "workspace")
    return workspace, populate(workspace)


@pytest.fixture
def run_id(workspace, template):
    """Fills the test's workspace, and names its one run."""
    shutil.copytree(template[0].root, workspace.root, dirs_exist_ok=True)
    return template[1]


@pytest.fixture
def client(workspace, run_id):
    write_params()
    return PageClient(workspace)


@pytest.fixture(scope="module")
def browser():
    chromium = program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser, workspace):
    """A page that must log no error, open no alert, and send no request to another host."""
    errors, hosts = [], set()

    def note_error(message):
        if message.type == "error" and not re.search(REFUSED, message.text):
            errors.append(message.text)

    write_params()
    page = browser.new_page()
    page.set_default_timeout(TIMEOUT_MS)
    expect.set_options(timeout=TIMEOUT_MS)
    page.on("console", note_error)
    page.on("pageerror", errors.append)
    page.on("dialog", lambda dialog: errors.append(dialog.message) or dialog.dismiss())
    page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
    yield page
    page.close()
    for run in list_runs(workspace):
        cancel_run(workspace, run.id)
    assert errors == []
    assert hosts - {None} == {"127.0.0.1"}
