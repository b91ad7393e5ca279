"""The `svs` command. Commands import what they need when they run, so that `svs --help` is quick."""

import logging
import sys
from typing import Annotated

import typer

from svs.cli import (
    admin,
    bucket,
    compare,
    dashboard,
    data,
    ensembles,
    evaluate,
    model_compare,
    model_list,
    models,
    pipeline,
    plan,
    plugins,
    registry,
    run,
    schedule,
    search,
    separate,
    serve,
    settings,
    stage,
    train,
)
from svs.cli.output import allow_any_name, emit_error, expect_json, fail, stderr
from svs.cli.repeated import WarnsOfRepeats
from svs.environment import configure_process
from svs.errors import LeaseLostError, RunFailedError, user_message
from svs.plugins.modules import use_modules_of
from svs.settings.layers import PARAMS_FILE
from svs.tracking.interactive import interactive

STOPPED = "The command was stopped."

app = typer.Typer(name="svs", cls=WarnsOfRepeats, no_args_is_help=True, pretty_exceptions_enable=False)

app.command()(run.run)
app.command()(plan.plan)
app.command()(separate.separate)
app.command()(serve.serve)
app.command()(dashboard.dashboard)
app.command()(search.search)
app.command()(train.train)
app.command()(evaluate.evaluate)
app.command()(compare.compare)
app.command()(settings.settings)
app.command()(plugins.plugins)
app.command()(admin.doctor)
app.command()(admin.init)
app.command()(admin.gc)
app.add_typer(data.app, name="data")
app.add_typer(run.app, name="runs")
app.add_typer(pipeline.app, name="pipeline")
app.add_typer(schedule.app, name="schedule")
app.add_typer(bucket.backups_app, name="backups")
app.add_typer(bucket.app, name="bucket")
app.add_typer(stage.app, name="stage", hidden=True)

models_app = typer.Typer(help="Presets, and the registry's versions and champion.", no_args_is_help=True)
app.add_typer(models_app, name="models")
models_app.command()(models.presets)
models_app.command()(models.catalogue)
models_app.command("import")(models.import_model)
models_app.command()(models.export)
models_app.command()(models.truncate)
models_app.command()(models.quantize)
models_app.command()(model_compare.compare)
models_app.command()(ensembles.ensemble)
models_app.command()(ensembles.chain)
models_app.command()(registry.register)
models_app.command("list")(model_list.list_models)
models_app.command()(registry.card)
models_app.command()(registry.promote)
models_app.command()(registry.approve)
models_app.command()(registry.rollback)
models_app.command()(registry.history)


def _show_version(requested: bool) -> None:
    if requested:
        from svs.tracking.code_version import code_version

        print(f"svs {code_version()}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """From a team's stems to a served singing-voice separator."""


class _LogToConsole(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        stderr.print(prefix + record.getMessage(), soft_wrap=True)


def main() -> None:
    allow_any_name()
    configure_process()
    use_modules_of(PARAMS_FILE)  # for the commands that read no settings
    log = logging.getLogger("svs")
    log.handlers = [_LogToConsole()]
    log.propagate = False
    log.setLevel(logging.INFO)
    expect_json(sys.argv[1:])
    try:
        with interactive():
            app()
    except SystemExit as stop:
        _explain_exit(stop)
        raise
    except (LeaseLostError, RunFailedError) as error:
        fail(str(error), 1)
    except Exception as error:
        message = user_message(error)
        if message is None:
            emit_error(f"{type(error).__name__}: {error}", 1)
            raise
        fail(message, 2)


def _explain_exit(stop: SystemExit) -> None:
    """Typer prints a usage error itself, and exits while it handles it. A signal ends in an exit too."""
    if isinstance(stop.code, int) and stop.code:
        cause = stop.__context__
        message = cause.format_message() if isinstance(cause, typer.TyperException) else STOPPED
        emit_error(message, stop.code)
