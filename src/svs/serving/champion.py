"""Following the alias `champion`. A new model is loaded and warmed beside the old one, then swapped in."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from svs.registry import CHAMPION
from svs.registry.reference import default_name
from svs.registry.versions import aliased_version, find_version, open_version_model
from svs.separation.separator import Separator
from svs.serving.served_model import ServedModel
from svs.settings.schema import SeparateSettings
from svs.workspace import Workspace

log = logging.getLogger(__name__)

RETRY_SECONDS = 15.0  # between tries of a version that failed to load
SILENCE_SECONDS = 15.0  # a registry that has not answered for this long is considered down


class ChampionWatcher:
    def __init__(
        self, workspace: Workspace, name: str | None, separate: SeparateSettings, device: str
    ) -> None:
        """Watch the registered model `name`, or else the default one."""
        self._workspace = workspace
        self._name = name
        self._separate = separate
        self._device = device
        self.current: ServedModel | None = None
        self._problem: str | None = "The champion is being loaded."
        self._poll_started: float | None = None
        self._retry: dict[tuple[str, int], float] = {}

    @property
    def problem(self) -> str | None:
        """Why `current` may not be the registry's champion."""
        since = self._poll_started
        if since is not None and time.monotonic() - since > SILENCE_SECONDS:
            return "The registry does not answer."
        return self._problem

    @contextmanager
    def watching(self, poll_seconds: float) -> Iterator[None]:
        stop = threading.Event()

        def follow() -> None:
            while not stop.is_set():
                self.refresh()
                stop.wait(poll_seconds)

        thread = threading.Thread(target=follow, name="champion", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join(5)  # a registry that hangs must not hold up the exit

    def load(self) -> None:
        """Load the champion at once, and raise where `refresh` would wait for a better one."""
        name = self._name or default_name(self._workspace)
        self.current = self._open(name, find_version(self._workspace, name, CHAMPION))
        self._problem = None

    def refresh(self) -> None:
        """Ask the registry once, and swap if need be. Whatever goes wrong, the current model stays."""
        self._poll_started = time.monotonic()
        try:
            name = self._name or default_name(self._workspace)
            version = aliased_version(self._workspace, name, CHAMPION)
        except Exception as error:
            # Its message may hold the registry's address or password, and clients can read ours.
            self._report(f"The registry cannot be reached ({type(error).__name__}).", error)
            return
        finally:
            self._poll_started = None

        if version is None:
            self._report(f"{name} has no champion. Promote a version with `svs models promote`.")
        elif self.current and (self.current.name, self.current.version) == (name, version):
            self._report(None)
        elif time.monotonic() >= self._retry.get((name, version), 0):
            self._swap(name, version)

    def _swap(self, name: str, version: int) -> None:
        try:
            champion = self._open(name, version)
        except Exception as error:
            self._report(f"The champion, {name} version {version}, cannot be loaded.", error)
            self._retry = {(name, version): time.monotonic() + RETRY_SECONDS}
            return
        self.current = champion
        self._problem = None
        self._retry = {}
        champion.announce()

    def _open(self, name: str, version: int) -> ServedModel:
        model = open_version_model(self._workspace, name, version)
        served = ServedModel(name, version, Separator(model, self._separate, self._device, self._workspace))
        served.warm_up()
        return served

    def _report(self, problem: str | None, cause: Exception | None = None) -> None:
        """Log a change of state, once."""
        if problem != self._problem:
            serving = self.current and self.current.version
            fields = {"problem": problem, "cause": cause and str(cause), "version": serving}
            level, event = (logging.WARNING, "not following") if problem else (logging.INFO, "following")
            log.log(level, event, extra={"fields": fields})
        self._problem = problem
        self._retry = {}
