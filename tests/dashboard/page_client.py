"""An in-process HTTP client for the dashboard, and helpers that read its pages."""

import html
import re
import time

from starlette.testclient import TestClient

from svs.dashboard.app import build_app
from svs.dashboard.security import SecurityPolicy
from svs.dashboard.site import Site


class PageClient(TestClient):
    """A browser without scripts."""

    def __init__(self, workspace, security=None):
        self.security = security or SecurityPolicy()
        super().__init__(build_app(Site(workspace, "tester"), self.security), base_url="http://localhost")

    def send_form(self, address, fields=None):
        return self.poll_page(self.post(address, data={"token": self.security.form_token, **(fields or {})}))

    def poll_page(self, response):
        """Poll a live page until it stops refreshing, and return the final response."""
        deadline = time.monotonic() + 120
        while live := re.search(r'data-live="([^"]+)"', response.text):
            assert time.monotonic() < deadline
            time.sleep(0.1)
            response = self.get(html.unescape(live[1]))
        return response


def text(response):
    """The page's text, without tags."""
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", response.text)).split())


def error_beside(response, field):
    return html.unescape(re.search(rf'id="{re.escape(field)}-error"[^>]*>([^<]*)', response.text)[1])
