"""`svs serve` or `svs dashboard` as a process of its own, on a free loopback port."""

import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import httpx


@contextmanager
def listening(arguments, program=(sys.executable, "-m", "svs"), env=None):
    """A client of the command, once it answers. A server is given time to load its champion."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    path = "/v2/health/ready" if arguments[0] == "serve" else "/"
    with (
        subprocess.Popen([*program, *arguments, "--port", str(port)], env=env) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False) as client,
    ):
        try:
            deadline = time.monotonic() + 120
            while process.poll() is None and time.monotonic() < deadline:
                with suppress(httpx.ConnectError):
                    if client.get(path).is_success:
                        break
                time.sleep(0.2)
            yield client
        finally:
            process.terminate()
