"""What a library must not change in the process that uses it. It imports nothing that the process has not."""

import gc
import logging
import multiprocessing
import os
import random
import signal
import sys
import warnings


def process_state():
    root = logging.getLogger()
    own = logging.getLogger("svs")
    state = {
        "folder": os.getcwd(),  # noqa: PTH109
        "environment": dict(os.environ),
        "path": list(sys.path),
        "streams": (sys.stdin, sys.stdout, sys.stderr, sys.excepthook),
        "signals": {number: signal.getsignal(number) for number in signal.Signals},
        "logging": [(each.level, each.propagate, list(each.handlers)) for each in (root, own)],
        "warnings": (list(warnings.filters), warnings.showwarning),
        "random": random.getstate(),
        "collector": gc.get_threshold(),
        "start method": multiprocessing.get_start_method(allow_none=True),
        "libraries": {"numpy", "torch", "mlflow", "optuna", "dvc"} & sys.modules.keys(),
    }
    if "numpy" in sys.modules:
        state["numpy"] = sys.modules["numpy"].random.get_state()[1].tolist()
    if "torch" in sys.modules:
        torch = sys.modules["torch"]
        state["torch's seed"] = torch.get_rng_state().tolist()
        state["torch's threads"] = torch.get_num_threads()
        state["torch's flags"] = (torch.is_grad_enabled(), torch.get_float32_matmul_precision())
    if "mlflow" in sys.modules:
        mlflow = sys.modules["mlflow"]
        state["mlflow"] = (mlflow.get_tracking_uri(), mlflow.active_run())
    return state


def changes_since(before):
    after = process_state()
    return [name for name in after if after[name] != before.get(name)]
