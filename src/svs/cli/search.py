"""`svs search`."""

from typing import Annotated

from typer import Option

from svs import actions
from svs.cli.options import Assignments, Data, Init, Json, Params, Profile, caller
from svs.cli.output import emit, synthetic_note, table


def search(
    data: Data = None,
    init: Init = None,
    study: Annotated[str | None, Option(metavar="NAME", help="The study to make or go on with.")] = None,
    minutes: Annotated[float | None, Option(help="How long the whole search should take.")] = None,
    trials: Annotated[int | None, Option(help="How many trials the study should have in all.")] = None,
    workers: Annotated[int | None, Option(help="How many trials run at once. By default: one a GPU.")] = None,
    params: Params = None,
    profile: Profile = None,
    assignments: Assignments = None,
    as_json: Json = False,
) -> None:
    """Search block type, depth and the rest of `search.space`. The same command resumes the study."""
    from svs.evaluation.report.search import trained
    from svs.runs.outcome import describe_params

    result = actions.search(
        caller(params, profile, assignments),
        data=data,
        init=init,
        study=study,
        minutes=minutes,
        trials=trials,
        workers=workers,
    )
    best = next(trial for trial in result.trials if trial.number == result.best_trial)
    headings = ["Trial", "Settings", "Valid SDR", *(["Trained", "Chance"] if best.curve else [])]
    headings += [*(["Time a second"] if result.pareto_front else []), "Note"]
    rows = []
    for trial in result.trials:
        note = "no other is both better and faster" if trial.number in result.pareto_front else trial.reason
        timed = (trained(trial.curve), f"{trial.chance or 0:.0%}") if best.curve else ()
        speed = [trial.real_time_factor and f"{trial.real_time_factor:.3g} s"] if result.pareto_front else []
        rows.append(
            (trial.number, describe_params(trial.params), trial.valid_sdr, *timed, *speed, note or "")
        )
    score = f"validation SDR {result.best_value:.2f} dB{synthetic_note(result.synthetic)}"
    if best.curve:
        score += f" after {trained(best.curve)} of the training"
        if len(rows) > 1:
            score += f". Its chance of ending best of these {len(rows)} is {best.chance or 0:.0%}"
    emit(
        as_json,
        result,
        table(headings, rows),
        f"\nBest in the study {result.study}: {describe_params(result.best_params)}, with {score}.",
    )
