"""The part of the Hugging Face Hub that downloading uses, on loopback.

The routes, headers and error codes are those that huggingface_hub 2.8.0 reads: in `hf_api.py` (`model_info`,
`list_repo_tree`), `file_download.py` (`get_hf_file_metadata`) and `utils/_http.py` (`hf_raise_for_status`).
"""

import hashlib
import json
import re
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

ROUTE = re.compile(
    r"(/api/models)?/(?P<repo>[^/]+/[^/]+)(/(?P<kind>revision|tree|resolve)/(?P<revision>[^/]+)(/(?P<path>.+))?)?"
)


class LocalHub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repos, self.gated, self.requests = {}, set(), []

    def commit(self, repo, files):
        """Replace the files of the main branch, and return the commit."""
        commit = hashlib.sha1(repr(files).encode()).hexdigest()
        self.repos.setdefault(repo, {}).update({commit: (commit, files), "main": (commit, files)})
        return commit

    def downloads(self):
        return [path.rpartition("/")[2] for method, path, _ in self.requests if method == "GET"]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append((self.command, self.path, self.headers["User-Agent"]))
        status, headers, body = self._reply()
        self.send_response(status)
        for name, value in (headers | {"Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def do_HEAD(self):
        self.do_GET()

    def _reply(self):
        route = ROUTE.fullmatch(urlsplit(self.path).path)
        if not route or route["repo"] not in self.server.repos:
            return 401, {"X-Error-Code": "RepoNotFound"}, b""
        if not (found := self.server.repos[route["repo"]].get(unquote(route["revision"] or "main"))):
            return 404, {"X-Error-Code": "RevisionNotFound"}, b""
        commit, files = found
        if route["kind"] == "tree":
            tree = [{"type": "file", "path": path, "size": len(files[path]), "oid": "0"} for path in files]
            return 200, {}, json.dumps(tree).encode()
        if route["kind"] != "resolve":
            return 200, {}, json.dumps({"id": route["repo"], "sha": commit}).encode()
        if route["repo"] in self.server.gated:
            return 401, {"X-Error-Code": "GatedRepo"}, b""
        if (body := files.get(unquote(route["path"]))) is None:
            return 404, {"X-Error-Code": "EntryNotFound", "X-Repo-Commit": commit}, b""
        return 200, {"X-Repo-Commit": commit, "ETag": f'"{hashlib.sha256(body).hexdigest()}"'}, body

    def log_message(self, *arguments):
        pass
