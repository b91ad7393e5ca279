"""A webhook on loopback."""

import json
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler

from tests.cluster.kfp_api import serving

SECRET = "T000/B000/s3cr3t"


@contextmanager
def webhook_server(*statuses):
    """A webhook's address, and the messages that reach it."""
    posts, answers = [], iter(statuses)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            assert self.path == f"/{SECRET}"
            posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(next(answers, 200))
            self.end_headers()

        def log_message(self, *_):
            pass

    with serving(Handler) as server:
        yield f"{server.url}/{SECRET}", posts
