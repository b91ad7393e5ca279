"""Imports the libraries once for a whole local run, and forks a process for each step and search worker.

Every step still has a process of its own. The server is safe to fork: it touches no tensor, and its only
other thread is that of PyArrow's allocator, which expects forks. Only Linux has it: macOS's system libraries
do not survive a fork.
"""

import gc
import importlib
import json
import os
import runpy
import secrets
import select
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from svs.environment import configure_process, musdb_for_museval, with_variables
from svs.fork_client import ADDRESS, is_own_user
from svs.processes import python_module, quick_exit


@contextmanager
def fork_server() -> Iterator[None]:
    """Within the block, the commands of `processes.forked_module` use a server, where there can be one."""
    if sys.platform != "linux":
        yield
        return
    with socket.socket(socket.AF_UNIX) as listener:
        address = f"svs-{secrets.token_hex(16)}"
        listener.bind(f"\0{address}")
        listener.listen()
        server = subprocess.Popen(
            [*python_module(__name__), str(listener.fileno())],
            stdin=subprocess.PIPE,  # it ends when this closes
            pass_fds=[listener.fileno()],
            env=os.environ | {"_KFP_RUNTIME": "true"},  # as KFP's command for a component sets it
        )
    with server, with_variables({ADDRESS: address}):
        try:
            yield
        finally:
            server.kill()  # it may still be importing


def _import(*modules: str) -> None:
    for module in modules:
        importlib.import_module(module)


def _load_in_stages() -> Iterator[None]:
    """It pauses whenever the next process has all that it needs, and goes on while that one runs.

    What a process computes once and keeps is done here too.
    """
    _import("kfp.dsl.executor_main", "svs.runs.plan", "svs.steps.prepare")
    yield
    _import("svs.steps.search", "svs.search.worker", "mlflow.store.tracking.sqlalchemy_store")
    yield
    _import("svs.steps.train", "torch._dynamo")
    import torch

    from svs.kernels import library as kernels
    from svs.kernels.compiler import compiled

    if kernels.are_faster(torch.device("cpu"), torch.float32):
        compiled()
    yield
    from svs.runs.plan import pipeline_code

    pipeline_code()
    _import("svs.steps.evaluate", "svs.steps.register", "svs.steps.promote", "mlflow.pyfunc")
    with musdb_for_museval():
        _import("museval")


def _serve(listener: socket.socket) -> socket.socket:
    """Returns only in a forked process, with the connection of its client."""
    stages = _load_in_stages()
    while True:
        gc.disable()
        next(stages, None)
        gc.freeze()  # or each child would copy the pages that the collector visits
        gc.enable()
        if listener not in select.select([listener, sys.stdin], [], [])[0]:
            os._exit(0)
        connection, _ = listener.accept()
        if is_own_user(connection) and not os.fork():
            listener.close()
            return connection
        connection.close()


def _run(connection: socket.socket) -> None:
    """Fork again: the child becomes the module, and this process tells the client how it ended."""
    _, streams, _, _ = socket.recv_fds(connection, 1, 3)
    messages = connection.makefile("rb")
    arguments, environment, folder = json.loads(messages.readline())
    child = os.fork()
    if child:

        def pass_on_signals() -> None:
            with suppress(OSError):
                while number := messages.read(1):
                    os.kill(child, number[0])
                os.kill(child, signal.SIGKILL)  # as the client was

        for stream in streams:
            os.close(stream)
        threading.Thread(target=pass_on_signals, daemon=True).start()
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        with suppress(OSError):
            connection.sendall(str(status).encode())
        os._exit(0)

    messages.close()
    connection.close()
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    threads = environment.get("OMP_NUM_THREADS", "")
    if threads.isdecimal() and "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(int(threads))  # it read the server's when it was imported
    sys.argv = arguments
    sys.modules.pop(arguments[0], None)
    runpy.run_module(arguments[0], run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    configure_process()
    with quick_exit():
        _run(_serve(socket.socket(fileno=int(sys.argv[1]))))
