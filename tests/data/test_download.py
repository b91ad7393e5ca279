import hashlib
import logging
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from svs.data.sources import download
from svs.data.sources.download import DOWNLOADS, Download
from svs.errors import UserError
from tests.data.helpers import pairs, prepared, surveyed, write, zipped


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        start = int(self.headers["Range"].removeprefix("bytes=").rstrip("-")) if server.resumes else 0
        server.asked.append((start, list(server.logged.messages)))
        reply = server.replies.pop(0) if server.replies else len(server.body)
        if reply == "refuse":
            self.send_error(503)
            return
        self.send_response(206 if server.resumes else 200)
        self.send_header("Content-Length", str(len(server.body) - start))
        self.end_headers()
        self.wfile.write(server.body[start : start + reply])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, caplog):
    """Stands in for the host of musdb18-7. A reply is "refuse", or the bytes sent before a break."""
    caplog.set_level(logging.INFO, "svs")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.body = zipped(write("served", pairs(["train/a", "train/b", "test/c"]))).read_bytes()
        server.replies, server.asked, server.resumes, server.logged = [], [], True, caplog
        url, md5 = f"http://127.0.0.1:{server.server_port}/x.zip", hashlib.md5(server.body).hexdigest()
        monkeypatch.setitem(DOWNLOADS, "musdb18-7", Download(url, len(server.body), md5))
        monkeypatch.setattr(download, "BLOCK_BYTES", 1000)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_the_licence_comes_first_and_the_download_happens_once(server):
    done = prepared("musdb18-7")
    assert done.tracks == {"train": 1, "valid": 1, "test": 1}
    assert "non-commercial" in done.licence
    assert prepared("musdb18-7").version == done.version
    ((_, said_before),) = server.asked
    assert "non-commercial" in said_before[0]


def test_it_goes_on_after_a_break_and_after_giving_up(server):
    server.replies = [3000, 2000, *["refuse"] * download.ATTEMPTS]
    with pytest.raises(UserError, match=r"Cannot download .*503.*go on from \d\d%"):
        surveyed("musdb18-7")
    assert len(surveyed("musdb18-7")[1].songs()) == 3
    assert [start for start, _ in server.asked] == [0, 3000, *[5000] * (download.ATTEMPTS + 1)]


def test_a_server_that_cannot_resume(server):
    server.resumes, server.replies = False, [3000]
    assert len(surveyed("musdb18-7")[1].songs()) == 3


def test_a_wrong_checksum_leaves_nothing(server, workspace):
    server.body = server.body[::-1]
    with pytest.raises(UserError, match="arrived with the MD5"):
        surveyed("musdb18-7")
    assert list(workspace.folder("sources").iterdir()) == []


def test_too_little_room_is_said_before_downloading(server, monkeypatch):
    monkeypatch.setitem(DOWNLOADS, "musdb18-7", replace(DOWNLOADS["musdb18-7"], size=10**18))
    with pytest.raises(UserError, match="Free some space"):
        surveyed("musdb18-7")
    assert server.asked == []


def test_a_folder_of_that_name_is_used_instead(server):
    assert len(surveyed(write("musdb18-7", pairs("a")))[1].songs()) == 1
    assert server.asked == []
