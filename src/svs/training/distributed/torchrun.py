"""Running a training request's ranks on this machine."""

import os
import subprocess
import sys

import torch

from svs.processes import exit_on_sigterm, python_module, terminate_processes
from svs.settings.schema import JobSettings
from svs.training.distributed.request import RankFailureError, TrainingRequest
from svs.training.hardware import usable_gpus
from svs.training.ranks import check_batch_size, rank_device

NODE = "svs.training.distributed.node"
ATTACHED = "attached"  # to the process that started torchrun, through standard input


def local_processes(settings: JobSettings) -> int:
    """By default one for each GPU, as far as each can have a chunk of the batch."""
    return settings.distributed.processes or max(
        min(usable_gpus(settings.device), settings.train.batch_size), 1
    )


def run_torchrun(request: TrainingRequest, settings: JobSettings) -> None:
    processes = local_processes(settings)
    check_batch_size(settings.train.batch_size, processes)
    rank_device(settings.device, 0, processes)
    options = ["--standalone", "--local-addr=127.0.0.1", f"--nproc-per-node={processes}"]
    environment = {
        "SVS_WORKSPACE": str(request.workspace.root),
        "OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // processes)),
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "PYTHONSAFEPATH": "1",
    }
    torchrun = subprocess.Popen(
        [*python_module("torch.distributed.run"), *options, "-m", NODE, request.key, ATTACHED],
        env=os.environ | environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        process_group=0,  # Ctrl-C is for this process to act on
    )
    try:
        with exit_on_sigterm():
            for line in torchrun.stdout or ():
                request.parse_progress(line.rstrip())
            torchrun.wait()
    finally:
        terminate_processes([torchrun])
    if torchrun.returncode:
        raise RankFailureError("A training process was killed or crashed.")
