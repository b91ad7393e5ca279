import hashlib
import logging
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from svs.data.ingest.sources import download
from svs.data.ingest.sources.download import DOWNLOADS, Download
from svs.errors import UserError
from tests.data.helpers import ingested, pairs, prepared, write, zipped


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
    """Stands in for the host of musdb18-7. A reply is "refuse", or the bytes sent before disconnecting."""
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


def test_the_licence_is_logged_before_downloading_and_the_download_is_cached(server):
    done = prepared("musdb18-7")
    assert done.tracks == {"train": 1, "valid": 1, "test": 1}
    assert "non-commercial" in done.licence
    assert prepared("musdb18-7").version == done.version
    ((_, logged_before),) = server.asked
    assert "non-commercial" in logged_before[0]


def test_a_download_resumes_after_a_disconnect_and_after_exhausted_retries(server):
    server.replies = [3000, 2000, *["refuse"] * download.ATTEMPTS]
    with pytest.raises(UserError, match=r"Cannot download .*503.*go on from \d\d%"):
        ingested("musdb18-7")
    assert len(ingested("musdb18-7")[1].songs()) == 3
    assert [start for start, _ in server.asked] == [0, 3000, *[5000] * (download.ATTEMPTS + 1)]


def test_a_download_that_was_cut_short_on_the_disk_is_fetched_again(server, workspace):
    version = prepared("musdb18-7").version
    (workspace.root / "sources/musdb18-7.zip").write_bytes(server.body[:3000])
    assert prepared("musdb18-7").version == version


def test_a_download_restarts_if_the_server_ignores_range_requests(server):
    server.resumes, server.replies = False, [3000]
    assert len(ingested("musdb18-7")[1].songs()) == 3


def test_a_wrong_checksum_leaves_nothing(server, workspace):
    server.body = server.body[::-1]
    with pytest.raises(UserError, match="arrived with the MD5"):
        ingested("musdb18-7")
    assert list(workspace.folder("sources").iterdir()) == []


def test_insufficient_disk_space_is_reported_before_downloading(server, monkeypatch):
    monkeypatch.setitem(DOWNLOADS, "musdb18-7", replace(DOWNLOADS["musdb18-7"], size=10**18))
    with pytest.raises(UserError, match="Free some space"):
        ingested("musdb18-7")
    assert server.asked == []


def test_a_local_folder_with_the_datasets_name_is_used_without_downloading(server):
    assert len(ingested(write("musdb18-7", pairs("a")))[1].songs()) == 1
    assert server.asked == []
