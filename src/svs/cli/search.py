"""`svs search`."""

from typing import TYPE_CHECKING, Annotated, Any

from rich.table import Table
from typer import Option

from svs import actions
from svs.cli.options import Assignments, Data, Init, Json, Params, Profile, caller
from svs.cli.output import emit, synthetic_note, table
from svs.errors import UserError
from svs.results import SearchResult
from svs.settings.words import as_options, describe_params
from svs.settings.yaml_reader import parse_yaml

if TYPE_CHECKING:
    from svs.evaluation.report.search import Cell


def search(
    data: Data = None,
    init: Init = None,
    study: Annotated[str | None, Option(metavar="NAME", help="The study to make or go on with.")] = None,
    minutes: Annotated[float | None, Option(help="How long the whole search should take.")] = None,
    trials: Annotated[int | None, Option(help="How many trials the study should have in all.")] = None,
    workers: Annotated[int | None, Option(help="How many trials run at once. By default: one a GPU.")] = None,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=CHOICES", help="Search only this, such as 'train.loss=[native, si-sdr]'. Repeatable."
        ),
    ] = None,
    params: Params = None,
    profile: Profile = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Search block type, depth and the rest of `search.space`. The same command resumes the study."""
    result = actions.search(
        caller(params, profile, assignments),
        data=data,
        init=init,
        study=study,
        minutes=minutes,
        trials=trials,
        workers=workers,
        vary=_space(vary or []),
    )
    emit(as_json, result, _trials_table(result), *_grid(result), *_conclusion(result))


def _space(vary: list[str]) -> dict[str, Any]:
    space = {}
    for given in vary:
        key, _, choices = (part.strip() for part in given.partition("="))
        space[key] = parse_yaml(choices, f"--vary {given}")
        if not key or not isinstance(space[key], list | dict):
            raise UserError(
                f"--vary {given}: give a list or a range, such as 'model.depth=[3, 5]' or "
                "'train.learning_rate={low: 0.001, high: 0.01, log: true}'."
            )
    return space


def _trials_table(result: SearchResult) -> Table:
    from svs.evaluation.report.search import percent, trained

    is_timed = any(trial.curve for trial in result.trials)
    has_chances = any(trial.chance is not None for trial in result.trials)
    rows = []
    for trial in result.trials:
        row = {"Trial": trial.number, "Settings": describe_params(trial.params), "Valid SDR": trial.valid_sdr}
        if is_timed:
            row["Trained"] = trained(trial.curve)
        if has_chances:
            row["Chance"] = percent(trial.chance)
        if result.pareto_front:
            row["Time a second"] = trial.real_time_factor and f"{trial.real_time_factor:.3g} s"
        is_on_front = trial.number in result.pareto_front
        row["Note"] = "no other is both better and faster" if is_on_front else trial.reason or ""
        rows.append(row)
    return table(list(rows[0]), [list(row.values()) for row in rows])


def _grid(result: SearchResult) -> list[Table | str]:
    """Unless it would only repeat the table of trials."""
    from svs.evaluation.report.search import grid_of, trained

    grid = grid_of(result.trials, result.coverage)
    if grid is None or (len(grid.names) == 1 and all(cells[0].trial for _, cells in grid.rows)):
        return []

    def shown(cell: "Cell") -> str | None:
        if cell.label or not cell.trial:
            return cell.label
        return f"{cell.trial.valid_sdr:.2f}" + (
            f" at {trained(cell.trial.curve)}" if cell.trial.curve else ""
        )

    return [
        "",
        table([grid.names[0], *grid.columns], [[name, *map(shown, cells)] for name, cells in grid.rows]),
    ]


def _conclusion(result: SearchResult) -> list[str]:
    from svs.evaluation.report.search import describe_coverage, describe_lead, trained

    best = next(trial for trial in result.trials if trial.number == result.best_trial)
    score = f"validation SDR {result.best_value:.2f} dB{synthetic_note(result.synthetic)}"
    if best.curve:
        score += f" after {trained(best.curve)} of the training"
    coverage = result.coverage
    more = ""
    if coverage and coverage.total_minutes:
        more = f" To go on to them, give --minutes {coverage.total_minutes:g}."
    elif coverage and coverage.total_trials:
        more = f" To go on to them, give --trials {coverage.total_trials}."
    lines = [
        f"\nBest in the study {result.study}: {describe_params(result.best_params)}, with {score}.",
        describe_lead(result),
        describe_coverage(result.trials, coverage) + more,
        f"To train it, add these to `svs train` or `svs run`: {as_options(result.best_params)}",
    ]
    return [line for line in lines if line]
