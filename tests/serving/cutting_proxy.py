"""A gateway with little patience, on loopback."""

import select
import socket
import socketserver
import threading
import time
from contextlib import contextmanager, suppress
from itertools import cycle


@contextmanager
def cutting_proxy(ports, seconds):
    """The URL of a proxy that gives each connection to the next of `ports`, and cuts it after `seconds`."""
    turns = cycle(ports)

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            deadline = time.monotonic() + seconds
            with suppress(OSError), socket.create_connection(("127.0.0.1", next(turns))) as upstream:
                other_end = {self.request: upstream, upstream: self.request}
                while time.monotonic() < deadline:
                    for end in select.select(list(other_end), [], [], 0.05)[0]:
                        data = end.recv(2**16)
                        if not data:
                            return
                        other_end[end].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.05]).start()
        try:
            yield f"http://127.0.0.1:{proxy.server_address[1]}"
        finally:
            proxy.shutdown()
