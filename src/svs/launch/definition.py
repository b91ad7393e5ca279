"""The pipeline's definition, its compiled form, and settings as its arguments."""

import logging
import re
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from svs.cluster.kfp import Kubeflow, pipeline_root
from svs.cluster.releases import describe_losses
from svs.environment import temporary_modules
from svs.errors import UserError
from svs.plugins.modules import is_file
from svs.runs.step_context import settings_argument
from svs.settings import Settings
from svs.storage.files import atomic_file

log = logging.getLogger(__name__)

_loading = threading.Lock()  # KFP builds a pipeline in global state


def definition_folder() -> Path:
    """Where `pipeline.py` is: inside the package where a wheel put it, or else in the checkout."""
    package = Path(__file__).parents[1]
    return next(f for f in (package / "_definition", package.parents[1]) if (f / "pipeline.py").is_file())


def load_pipeline(**options: Any) -> Any:
    """The pipeline of `pipeline.py`, whose `define` takes the `options`."""
    # KFP inspects the stack for each setting of a task. That takes seconds if the stack is deep, or if one
    # of its frames belongs to no known module.
    with _loading, temporary_modules({"pipeline": _pipeline_module()}), ThreadPoolExecutor(1) as short_stack:
        return short_stack.submit(_pipeline_module().define, **options).result()


@cache
def _pipeline_module() -> ModuleType:
    """Loaded by path, and taken out of `sys.modules` again: the user may have modules of the same names."""
    folder = definition_folder()
    components = sorted(folder.glob("components/[!_]*.py"))
    paths = {
        "components": folder / "components/__init__.py",
        **{f"components.{path.stem}": path for path in components},
        "pipeline": folder / "pipeline.py",
    }
    with ExitStack() as loaded:
        for name, path in paths.items():
            spec = spec_from_file_location(name, path)
            assert spec
            assert spec.loader
            module = module_from_spec(spec)
            loaded.enter_context(temporary_modules({name: module}))
            spec.loader.exec_module(module)
    return module


def pipeline_arguments(settings: Settings, schedule: str | None = None) -> dict[str, Any]:
    return {"settings": settings_argument(settings), "schedule": schedule or ""}


def compile_pipeline(settings: Settings, out: Path) -> None:
    """Write the pipeline for Kubeflow, with `settings` as its default argument."""
    from kfp.compiler import Compiler

    from svs.cluster.step_pods import configure_pod
    from svs.steps.pod_sizes import with_launcher_size

    if out.suffix not in (".yaml", ".yml") or out.is_dir():
        raise UserError(f"{out} cannot hold the pipeline. Name a file that ends in .yaml.")
    check_reachable(settings)
    trials = settings.search.max_trials if settings.search.total_minutes else settings.search.trials
    pods = (
        min(settings.cluster.search_pods, trials or settings.cluster.search_pods) if settings.searches else 1
    )
    cluster = with_launcher_size(settings).cluster
    losses = describe_losses(cluster)
    if losses:
        log.warning("%s", losses)
    pipeline = load_pipeline(
        search_pods=pods, configure_pod=partial(configure_pod, cluster=cluster), root=pipeline_root(cluster)
    )
    with atomic_file(out) as draft:
        Compiler().compile(pipeline, str(draft), pipeline_parameters=pipeline_arguments(settings))


def example_trainjob(settings: Settings) -> dict[str, Any]:
    """The TrainJob that a run on KFP would create, but for its key, its run's label and its owner."""
    from svs.cluster.step_pods import image_of
    from svs.cluster.trainjob_spec import EXAMPLE_KEY, check_distribution, trainjob
    from svs.steps.pod_sizes import expected_node_sizes

    check_distribution(settings.distributed, settings.train.batch_size)
    nodes = expected_node_sizes(settings).distributed
    return trainjob(EXAMPLE_KEY, nodes, image_of(settings.cluster), cluster=settings.cluster)


def compile_with_trainjob(settings: Settings, out: Path, trainjob_file: Path) -> None:
    """Write the pipeline and its TrainJob, or neither."""
    import yaml

    if trainjob_file.is_dir() or trainjob_file.resolve() == out.resolve():
        raise UserError(f"{trainjob_file} cannot hold the TrainJob. Give --trainjob a file of its own.")
    with atomic_file(trainjob_file) as draft:
        draft.write_text(yaml.safe_dump(example_trainjob(settings), sort_keys=False), encoding="utf-8")
        compile_pipeline(settings, out)


@contextmanager
def compiled(settings: Settings, kubeflow: Kubeflow) -> Iterator[Path]:
    """The pipeline for this server's release."""
    settings = settings.model_copy(update={"cluster": kubeflow.with_release(settings.cluster)})
    with tempfile.TemporaryDirectory() as folder:
        package = Path(folder, "pipeline.yaml")
        compile_pipeline(settings, package)
        yield package


def check_reachable(settings: Settings) -> None:
    """Reject paths that exist only on this machine: a pod would fail on them, minutes later."""
    source = settings.data.source
    mixtures = settings.data.without_stems
    if "://" not in source and not re.fullmatch(r"synthetic|musdb18(-7|-hq)?|[0-9a-f]{4,32}(\.dir)?", source):
        raise UserError(
            f"A cluster's pods cannot read {source}. Give --data a gs:// or s3:// prefix, or a data "
            "version that `svs data prepare` made and `svs data push` sent to the bucket."
        )
    if mixtures and "://" not in mixtures:
        raise UserError(
            f"data.without_stems: a cluster's pods cannot read {mixtures}. Give a gs:// or s3:// prefix."
        )
    files = [module for module in settings.plugins if is_file(module)]
    if files:
        raise UserError(
            f"plugins: a cluster's pods cannot read {files[0]}. Make it a package, and install that in the "
            "image, as docs/guides/plugins.md shows."
        )
    for name, model in {"init": settings.train.init, "teacher": settings.train.teacher}.items():
        if model and not re.fullmatch(r"[\w-]+|hf://.+", model):
            raise UserError(
                f"train.{name}: a cluster's pods cannot read {model}. Register it with "
                "`svs models register`, and give its version."
            )
