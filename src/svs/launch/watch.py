"""Watching Kubeflow's runs while nobody looks at them. The dashboard's process does.

A run cannot report that none of its pods starts, and after a cancel Argo may never start its last one.
"""

import logging
import threading
import time

from svs.cluster.kfp import configured_host
from svs.errors import user_message
from svs.launch import recurring
from svs.launch.runs import get_run, list_runs
from svs.runs.records import running_runs
from svs.workspace import Workspace

log = logging.getLogger(__name__)

POLL_SECONDS = 10.0
NEWEST = 10  # of KFP's runs, among which are those that it has started since the last look


def start_watching(workspace: Workspace) -> None:
    if configured_host():
        threading.Thread(target=_watch, args=(workspace,), name="svs-watch", daemon=True).start()


def look_once(workspace: Workspace) -> None:
    """Reading a run brings its record up to date."""
    newest = {run.id for run in list_runs(workspace, NEWEST)}
    for run in running_runs(workspace):
        if run.id not in newest:
            get_run(workspace, run.id)
    recurring.delete_retired(workspace)


def _watch(workspace: Workspace) -> None:
    while True:
        try:
            look_once(workspace)
        except Exception as error:  # it must outlast any outage, and a library's message may hold a password
            log.warning("The runs could not be checked: %s", user_message(error) or type(error).__name__)
        time.sleep(POLL_SECONDS)
