"""`svs.Project`: what the command line does with data and models, from Python."""

import logging
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar, overload

from svs import actions
from svs.errors import UserError
from svs.plugins.modules import only_modules
from svs.project.arguments import checked, checked_arguments, checked_overrides
from svs.project.display import no_progress, shown_progress, write_to_stderr
from svs.project.messages import Request
from svs.project.server import Server, ServerLog
from svs.project.worker_process import WorkerProcess
from svs.results import (
    Chained,
    Decision,
    Ensembled,
    Evaluated,
    Outcome,
    Prepared,
    Registered,
    SearchResult,
    Started,
    Trained,
)
from svs.workspace import DEFAULT_FOLDER, Workspace

if TYPE_CHECKING:
    from svs.separation.separator import Separator

log = logging.getLogger(__name__)

T = TypeVar("T")
StrPath: TypeAlias = str | os.PathLike[str]
Model: TypeAlias = StrPath | int  # a folder, a version, an alias or a published model
Overrides: TypeAlias = Mapping[str, Any]

# With the workspace, these say where a project's records are. `mlflow.set_tracking_uri` sets one of them.
ADDRESSES = ("SVS_DATABASE_URL", "SVS_STUDY_URL", "MLFLOW_TRACKING_URI", "SVS_BUCKET")

_loading = threading.Lock()  # a process has one list of named modules, and projects may differ in theirs


class Project:
    """A folder with its params.yaml and its workspace. Each method does what its command does there.

    A method's keywords are the command's flags, and `overrides={"train.steps": 20}` is `--set`. Relative
    paths start at the folder. A call works in a process of its own, so it leaves this one as it was, and an
    interrupt stops it. A mistake raises `UserError`.

    Args:
        folder: The project's folder. It needs no params.yaml.
        workspace: By default `workspace` in the folder. SVS_WORKSPACE replaces that, as it does for a
            command, if it is relative or the folder is the working directory.
        progress: Whether to show progress, as bars in a notebook and elsewhere on standard error.

    Example:
        project = svs.Project("karaoke")
        project.run(data="stems").promoted
        vocals = project.load().separate(audio, rate)["vocals"]
    """

    def __init__(
        self, folder: StrPath = ".", *, workspace: StrPath | None = None, progress: bool = True
    ) -> None:
        self._folder: Path = checked("folder", folder, Path).resolve()
        self._check_folder()
        self._workspace = _workspace_of(self._folder, checked("workspace", workspace, Path | None))
        self._addresses = {name: os.environ[name] for name in ADDRESSES if name in os.environ}
        self._shows_progress = progress

    @property
    def folder(self) -> Path:
        return self._folder

    @property
    def workspace(self) -> Path:
        return self._workspace.root

    def __repr__(self) -> str:
        return f"Project({str(self.folder)!r}, workspace={str(self.workspace)!r})"

    def prepare(
        self,
        source: StrPath | None = None,
        *,
        params: StrPath | None = None,
        profile: str | None = None,
        overrides: Overrides | None = None,
    ) -> Prepared:
        """Decode a source of stems once, and store it. The result's `version` is `data` for the others."""
        arguments = {"source": source}
        return self._call(actions.prepare, arguments, params, profile, overrides)

    def search(
        self,
        *,
        data: StrPath | None = None,
        init: Model | None = None,
        study: str | None = None,
        minutes: float | None = None,
        trials: int | None = None,
        workers: int | None = None,
        vary: Mapping[str, Any] | None = None,
        params: StrPath | None = None,
        profile: str | None = None,
        overrides: Overrides | None = None,
    ) -> SearchResult:
        """Search `search.space`, or resume that search. The result's `best_params` are overrides.

        `vary`, such as `{"model.depth": [3, 5]}`, takes the place of the space.
        """
        arguments = {
            "data": data,
            "init": init,
            "study": study,
            "minutes": minutes,
            "trials": trials,
            "workers": workers,
            "vary": vary,
        }
        return self._call(actions.search, arguments, params, profile, overrides)

    def train(
        self,
        *,
        out: StrPath,
        data: StrPath | None = None,
        preset: str | None = None,
        steps: int | None = None,
        minutes: float | None = None,
        nproc: int | None = None,
        init: Model | None = None,
        name: str | None = None,
        params: StrPath | None = None,
        profile: str | None = None,
        overrides: Overrides | None = None,
    ) -> Trained:
        """Train one model, or resume that training, and write the model folder `out`."""
        arguments = {
            "out": out,
            "data": data,
            "preset": preset,
            "steps": steps,
            "minutes": minutes,
            "nproc": nproc,
            "init": init,
            "name": name,
        }
        return self._call(actions.train, arguments, params, profile, overrides)

    def evaluate(
        self,
        *,
        out: StrPath,
        data: StrPath | None = None,
        model: Model | None = None,
        estimates: StrPath | None = None,
        split: str | None = None,
        engine: str | None = None,
        backend: str | None = None,
        name: str | None = None,
        params: StrPath | None = None,
        profile: str | None = None,
        overrides: Overrides | None = None,
    ) -> Evaluated:
        """Score a `model`, or the `estimates` of another tool, and write scores and a report to `out`."""
        arguments = {
            "out": out,
            "data": data,
            "model": model,
            "estimates": estimates,
            "split": split,
            "engine": engine,
            "backend": backend,
            "name": name,
        }
        return self._call(actions.evaluate, arguments, params, profile, overrides)

    def ensemble(
        self,
        models: Sequence[Model],
        *,
        out: StrPath,
        data: StrPath | None = None,
        weights: Sequence[float] | None = None,
        flips: bool = False,
        name: str | None = None,
        params: StrPath | None = None,
        overrides: Overrides | None = None,
    ) -> Ensembled:
        """Write the model folder `out`, which averages `models`. `data` fits their weights."""
        arguments = {
            "models": models,
            "out": out,
            "data": data,
            "weights": weights,
            "flips": flips,
            "name": name,
        }
        return self._call(actions.ensemble, arguments, params, None, overrides)

    def chain(
        self,
        first: Model,
        second: Model,
        *,
        out: StrPath,
        stem: str | None = None,
        name: str | None = None,
        params: StrPath | None = None,
        overrides: Overrides | None = None,
    ) -> Chained:
        """Write the model folder `out`, in which `second` separates one stem of `first`."""
        arguments = {"first": first, "second": second, "out": out, "stem": stem, "name": name}
        return self._call(actions.chain, arguments, params, None, overrides)

    def register(
        self,
        folder: StrPath,
        *,
        evaluation: StrPath | None = None,
        name: str | None = None,
        params: StrPath | None = None,
        profile: str | None = None,
        overrides: Overrides | None = None,
    ) -> Registered:
        """Add a model folder to the registry, once. `evaluation` is the `out` of `evaluate`."""
        arguments = {"folder": folder, "evaluation": evaluation, "name": name}
        return self._call(actions.register, arguments, params, profile, overrides)

    def promote(
        self,
        version: int | str,
        *,
        data: StrPath | None = None,
        force: bool = False,
        reason: str | None = None,
        name: str | None = None,
        params: StrPath | None = None,
        profile: str | None = None,
        overrides: Overrides | None = None,
    ) -> Decision:
        """Make a version the champion if it passes the gate. A refusal is a result: see its `promoted`."""
        arguments = {"version": version, "data": data, "force": force, "reason": reason, "name": name}
        return self._call(actions.promote, arguments, params, profile, overrides)

    def rollback(self, *, reason: str | None = None, name: str | None = None) -> Decision:
        """Return to the previous champion. Again, to the one before that."""
        arguments = {"reason": reason, "name": name}
        return self._call(actions.rollback, arguments)

    @overload
    def run(
        self,
        *,
        data: StrPath | None = None,
        init: Model | None = None,
        preset: str | None = None,
        name: str | None = None,
        fresh: bool = False,
        webhook: str | None = None,
        detach: Literal[False] = False,
        params: StrPath | None = None,
        profile: str | None = None,
        overrides: Overrides | None = None,
    ) -> Outcome: ...

    @overload
    def run(
        self,
        *,
        data: StrPath | None = None,
        init: Model | None = None,
        preset: str | None = None,
        name: str | None = None,
        fresh: bool = False,
        webhook: str | None = None,
        detach: Literal[True],
        params: StrPath | None = None,
        profile: str | None = None,
        overrides: Overrides | None = None,
    ) -> Started: ...

    def run(
        self,
        *,
        data: StrPath | None = None,
        init: Model | None = None,
        preset: str | None = None,
        name: str | None = None,
        fresh: bool = False,
        webhook: str | None = None,
        detach: bool = False,
        params: StrPath | None = None,
        profile: str | None = None,
        overrides: Overrides | None = None,
    ) -> Outcome | Started:
        """Run the whole pipeline, from prepare to promote. With `detach`, it outlives this program."""
        arguments = {
            "data": data,
            "init": init,
            "preset": preset,
            "name": name,
            "fresh": fresh,
            "webhook": webhook,
            "detach": detach,
        }
        return self._call(actions.run, arguments, params, profile, overrides)

    def load(
        self,
        model: Model = "champion",
        *,
        name: str | None = None,
        device: str | None = None,
        backend: str | None = None,
        params: StrPath | None = None,
        overrides: Overrides | None = None,
    ) -> "Separator":
        """As `svs.load`, with this project's registry and settings. The model runs in this process."""
        with TemporaryDirectory(prefix="svs-") as scratch:
            copy = Path(scratch, "model")
            arguments = {"out": copy, "model": model, "device": device, "backend": backend, "name": name}
            settings = self._call(actions.fetch_model, arguments, params, None, overrides)

            from svs.models.folder import load_model  # these import torch
            from svs.separation.separator import Separator

            cache = self._workspace if self.workspace.is_dir() else None
            with _loading, only_modules(settings.plugins):
                return Separator(load_model(copy), settings.separate, settings.device, cache)

    def serve(
        self,
        *,
        model: Model | None = None,
        port: int | None = None,
        host: str | None = None,
        allow_unauthenticated: bool = False,
        backend: str | None = None,
        name: str | None = None,
        params: StrPath | None = None,
        overrides: Overrides | None = None,
    ) -> Server:
        """Serve and follow the champion over HTTP, or serve `model`. It returns once that is loaded."""
        arguments = {
            "model": model,
            "port": port,
            "host": host,
            "allow_unauthenticated": allow_unauthenticated,
            "backend": backend,
            "name": name,
        }
        request = self._request(actions.serve, arguments, params, None, overrides)
        worker = self._start(request, ServerLog().write)
        return Server(worker, worker.result(keep_running=True))

    def _call(
        self,
        action: Callable[..., T],
        arguments: Mapping[str, Any],
        params: StrPath | None = None,
        profile: str | None = None,
        overrides: Overrides | None = None,
    ) -> T:
        request = self._request(action, arguments, params, profile, overrides)
        return self._start(request, write_to_stderr).result()

    def _request(
        self,
        action: Callable[..., Any],
        arguments: Mapping[str, Any],
        params: StrPath | None,
        profile: str | None,
        overrides: Overrides | None,
    ) -> Request:
        caller = actions.Caller(
            self._workspace,
            checked("params", params, Path | None),
            checked("profile", profile, str | None),
            [checked_overrides(overrides)],
        )
        return Request(action, caller, checked_arguments(action, arguments))

    def _start(self, request: Request, write: Callable[[str], None]) -> WorkerProcess:
        self._check_folder()
        variables = {name: value for name, value in os.environ.copy().items() if name not in ADDRESSES}
        variables |= self._addresses | {"SVS_WORKSPACE": str(self.workspace), "PWD": str(self.folder)}
        update = shown_progress() if self._shows_progress else no_progress
        return WorkerProcess(request, self.folder, variables, update, write)

    def _check_folder(self) -> None:
        if not os.path.isdir(self.folder):  # noqa: PTH112 - `Path.is_dir` raises for a name that is too long
            raise UserError(f"There is no folder {self.folder}. Check the path, or make that folder first.")


def _workspace_of(folder: Path, given: Path | None) -> Workspace:
    """A variable that names one place must not make all the projects of a program share their champion."""
    if given is not None:
        return Workspace((folder / given).resolve())
    by_variable = Workspace.of(folder)
    own = Workspace((folder / DEFAULT_FOLDER).resolve())
    if folder == Path.cwd() or by_variable == own or by_variable != Workspace.current():
        return by_variable
    log.warning(
        "The project %s uses its own workspace, not SVS_WORKSPACE's %s. Give workspace= to choose.",
        folder,
        by_variable.root,
    )
    return own
