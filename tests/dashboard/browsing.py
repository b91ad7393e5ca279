"""Dashboards for a browser to visit, and what tests do on their pages."""

import re
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager

from axe_playwright_python.sync_playwright import Axe

from svs.dashboard.security import SecurityPolicy
from svs.dashboard.server import http_server
from svs.dashboard.site import Site


@contextmanager
def dashboard_process():
    """`svs dashboard` as people start it: its process and its address."""
    command = [sys.executable, "-m", "svs", "dashboard", "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield (
                process,
                next(found[0] for line in process.stderr if (found := re.search(r"http://\S+", line))),
            )
        finally:
            process.terminate()


class DashboardThread:
    """The same server in the test's process, which starts at once and sees what the test patches."""

    def __init__(self, workspace):
        self.workspace = workspace
        self.port = 0

    @property
    def address(self):
        return f"http://127.0.0.1:{self.port}"

    def start(self):
        """Again on the same port, with nothing but the workspace kept."""
        listener = socket.create_server(("127.0.0.1", self.port))
        self.port = listener.getsockname()[1]
        self.server = http_server(Site(self.workspace, "tester"), SecurityPolicy())
        self.thread = threading.Thread(target=self.server.run, args=([listener],), daemon=True)
        self.thread.start()

    def stop(self):
        self.server.should_exit = True
        self.thread.join()


def press(page, *buttons):
    for name in buttons:
        page.get_by_role("button", name=name, exact=True).click()


def open_section(page, section):
    page.get_by_role("banner").get_by_role("link", name=section).click()


def serious_findings(page):
    found = Axe().run(page).response["violations"]
    serious = [one for one in found if one["impact"] in ("serious", "critical")]
    return [(page.url, one["id"], node["html"]) for one in serious for node in one["nodes"]]
