"""Keeping a machine's search workers running. Each is a process, so each can be killed alone."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import torch

from svs import progress
from svs.errors import UserError
from svs.evaluation import synthetic_note
from svs.processes import TERMINATED, exit_on_sigterm, forked_module, terminate_processes
from svs.resources import usable_cores
from svs.search.study import MAX_ATTEMPTS, Clock, Study, leading_trial, worker_count
from svs.settings.layers import with_overrides

POLL_SECONDS = 0.25
TICK_SECONDS = 1.0
TIMED_TRIALS_LOST = 20  # to dying workers, before a timed search gives up


@contextmanager
def start_workers(study: Study, data_version: str, synthetic: bool) -> Iterator[Callable[[], None]]:
    """Start the workers that the study still needs, and yield a function that waits until it is done.

    They take seconds to start, in which the caller can do its own setting up.
    """
    search = study.settings.search
    count = worker_count(study.settings)
    if search.total_minutes:
        count = 0 if study.is_concluded() else min(count, search.max_trials or count)
    else:
        count = min(count, search.trials - len(study.finished()))
    clock = Clock(study) if search.total_minutes else None
    workers = {slot: _start(study, data_version, slot) for slot in range(count)}
    with exit_on_sigterm(), ExitStack() as cleanup:
        cleanup.callback(terminate_processes, workers.values())
        yield partial(_watch, workers, study, clock, data_version, synthetic)


def _watch(
    workers: dict[int, subprocess.Popen[str]],
    study: Study,
    clock: Clock | None,
    data_version: str,
    synthetic: bool,
) -> None:
    """Until all have ended, replace any worker that is killed."""
    replacements = MAX_ATTEMPTS * (TIMED_TRIALS_LOST if clock else study.settings.search.trials)
    report_at = 0.0
    while workers:
        time.sleep(POLL_SECONDS)
        if not clock:
            _report(study, synthetic)
        elif time.monotonic() >= report_at:
            _report_timed(study, clock.tick(), synthetic)
            report_at = time.monotonic() + TICK_SECONDS
        for slot, worker in list(workers.items()):
            if worker.poll() is None:
                continue
            output, _ = workers.pop(slot).communicate()
            if worker.returncode == 2:
                raise UserError(output.strip())
            if (worker.returncode < 0 or worker.returncode == TERMINATED) and replacements:
                workers[slot] = _start(study, data_version, slot)
                replacements -= 1
            elif worker.returncode:
                raise RuntimeError(f"A search worker ended with status {worker.returncode}.")


def _start(study: Study, data_version: str, slot: int) -> subprocess.Popen[str]:
    """A worker with its share of the CPU cores, and a GPU of its own where there are enough."""
    settings = study.settings
    workers = worker_count(settings)
    settings = with_overrides(settings, {"search.workers": workers})
    gpus = torch.cuda.device_count()
    if gpus and settings.device in ("auto", "cuda"):
        settings = with_overrides(settings, {"device": f"cuda:{slot % gpus}"})
    threads = max(1, min(torch.get_num_threads(), usable_cores()) // workers)
    return subprocess.Popen(
        [*forked_module("svs.search"), data_version, settings.model_dump_json(), study.name],
        env=os.environ | {"SVS_WORKSPACE": str(study.workspace.root), "OMP_NUM_THREADS": str(threads)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        process_group=0,  # Ctrl-C is for the supervisor to act on
    )


def _report(study: Study, synthetic: bool) -> None:
    trials = study.finished()
    budget = study.settings.search.trials
    scores = [
        trial.valid_sdr for trial in trials if trial.state == "complete" and trial.valid_sdr is not None
    ]
    best = f", best validation SDR {max(scores):.2f} dB{synthetic_note(synthetic)}" if scores else ""
    progress.report(len(trials) / budget, f"{len(trials)}/{budget} trials{best}")


def _report_timed(study: Study, seconds_left: float, synthetic: bool) -> None:
    count, sdr = leading_trial(study.optuna)
    leader = "" if sdr is None else f", the leader's validation SDR {sdr:.2f} dB{synthetic_note(synthetic)}"
    spent = 1 - max(0, seconds_left) / (60 * (study.settings.search.total_minutes or 1))
    progress.report(spent, f"{count} trial{'' if count == 1 else 's'}{leader}")
