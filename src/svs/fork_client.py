"""Stands in for `python -m MODULE ...`, which a run's fork server then runs with its libraries imported.

It passes on its environment, its standard streams and SIGTERM, and ends as the module does. It is started
by path and imports nothing of svs's, so that it takes milliseconds. `launch/fork_server.py` answers.
"""

import json
import os
import signal
import socket
import struct
import sys
import threading

ADDRESS = "SVS_FORK_SERVER"


def is_own_user(connection: socket.socket) -> bool:
    """An abstract socket has no file, and so no permissions."""
    _, user, _ = struct.unpack("3i", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return user == os.geteuid()


def _pass_on_sigterm(server: socket.socket) -> None:
    while True:
        server.sendall(bytes([signal.sigwait([signal.SIGTERM])]))


def main(arguments: list[str]) -> None:
    server = socket.socket(socket.AF_UNIX)
    if server.connect_ex(f"\0{os.environ[ADDRESS]}") or not is_own_user(server):
        os.execv(sys.executable, [sys.executable, "-P", "-m", *arguments])
    # A handler would not run for a signal that comes just before `recv` blocks.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    try:
        socket.send_fds(server, [b"\n"], [0, 1, 2])
        server.sendall(json.dumps([arguments, dict(os.environ), os.path.realpath(".")]).encode() + b"\n")
        threading.Thread(target=_pass_on_sigterm, args=[server], daemon=True).start()
        status = int(server.recv(8) or -signal.SIGKILL)
    except ConnectionError:  # the server was killed before it had read the request
        status = -signal.SIGKILL
    if status < 0:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
        signal.raise_signal(-status)
    sys.exit(status)


if __name__ == "__main__":
    main(sys.argv[1:])
