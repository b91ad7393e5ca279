"""`svs compare`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from svs.actions import budget
from svs.cli.options import Assignments, Data, Json, Minutes, Params, Profile, Steps, settings_from
from svs.cli.output import emit, show_progress, table
from svs.settings import Settings
from svs.workspace import Workspace


def compare(
    presets: Annotated[
        list[str] | None, Argument(metavar="PRESET...", help="See `svs models presets`.")
    ] = None,
    vary: Annotated[str | None, Option(metavar="KEY=A,B", help="Compare these values of a setting.")] = None,
    data: Data = None,
    steps: Steps = None,
    minutes: Minutes = None,
    seeds: Annotated[int, Option(min=1, help="Train each system this many times.")] = 3,
    split: Annotated[str | None, Option(help="The split to score. By default: valid.")] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where the table and the plot go.")] = Path("comparison"),
    params: Params = None,
    profile: Profile = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Train presets, or values of a setting, on the same data, seeds and budget."""
    from svs.evaluation.report.comparison import HEADINGS
    from svs.steps.compare import compare as compare_step
    from svs.steps.compare import systems
    from svs.steps.prepare import prepare

    def settings_for(preset: str | None, more: list[str]) -> Settings:
        flags = {"data.source": data, "evaluate.split": split}
        return settings_from(params, profile, [*budget(assignments, steps, minutes), *more], flags, preset)

    workspace = Workspace.current()
    compared = systems(presets or [], vary, settings_for)
    with show_progress("prepare"):
        version = prepare(workspace, compared[0].settings).version
    with show_progress("compare"):
        comparison = compare_step(workspace, compared, version, seeds, out)
    shown = table(HEADINGS, [row.cells() for row in comparison.rows])
    emit(as_json, comparison, shown, "", *comparison.notes(), f"Table and plot: {out.resolve()}")
