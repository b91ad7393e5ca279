"""Training several systems on equal terms: the same data, seeds and budget."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import fmean, stdev
from tempfile import TemporaryDirectory

from svs import progress
from svs.data.stems import primary_stem
from svs.errors import UserError
from svs.evaluation.report.comparison import COMPARISON, Comparison, Row, write_comparison
from svs.evaluation.results import Evaluation
from svs.models.base import Published
from svs.models.factory import presets
from svs.settings import Settings
from svs.settings.layers import assignment_layer, with_overrides
from svs.settings.strict import normalize_name
from svs.steps.evaluate import evaluate
from svs.steps.train import Trained, train
from svs.storage.files import check_replaceable
from svs.training.errors import TrainingError
from svs.workspace import Workspace

# What must be the same for all, or the comparison is unfair.
SHARED = ("data.source", "data.synthetic", "seed", "train.steps", "train.minutes", "evaluate")


@dataclass(frozen=True)
class System:
    label: str
    settings: Settings
    published: Published | None


def systems(
    names: Sequence[str], vary: str | None, settings_for: Callable[[str | None, list[str]], Settings]
) -> list[System]:
    """Each preset, or else the settings' model, with each value that `vary` (`KEY=A,B`) gives a setting."""
    changes: list[list[str]] = [[]]
    if vary:
        key, _, text = vary.partition("=")
        if any(f"{key}.".startswith(f"{shared}.") for shared in SHARED):
            raise UserError(f"--vary {key}: systems are compared on the same data, seeds and budget.")
        values = assignment_layer(f"{key}=[{text}]").values[key.strip()]
        changes = [[f"{key}={json.dumps(value)}"] for value in values]
    if not changes or (not names and len(changes) < 2):
        raise UserError("There is nothing to compare. Name presets, or give --vary KEY=A,B.")
    found = []
    for name, change in product(dict.fromkeys(names) or [None], changes):
        settings = settings_for(name, change)
        # A paper's score belongs to its own system, not to a variation of it.
        published = (
            presets()[normalize_name(name)].published if name and settings == settings_for(name, []) else None
        )
        label = ", ".join([*([name] if name else []), *change])
        found.append(System(label, settings, published))
    return found


def compare(
    workspace: Workspace, compared: Sequence[System], data_version: str, seeds: int, out: Path
) -> Comparison:
    """Train and score each system with `seeds` seeds, and write the table and its plot. It resumes."""
    check_replaceable(out, COMPARISON)
    rows = []
    scored = None
    for system_index, system in enumerate(compared):
        runs = []
        try:
            for seed_index in range(seeds):
                start = (system_index * seeds + seed_index) / (len(compared) * seeds)
                share = 1 / (len(compared) * seeds)
                with progress.part(start, start + share, f"{system.label}: "):
                    runs.append(_train_and_score(workspace, system.settings, data_version, seed_index))
        except TrainingError as error:  # one system's failure is its result
            rows.append(Row(system=system.label, failure=str(error)))
        else:
            scored = runs[0][1]
            rows.append(_row(system, runs))
    if scored is None:
        raise UserError(f"No system could be trained. {rows[0].failure}")
    budget = compared[0].settings.train
    comparison = Comparison(
        data_version=data_version,
        split=scored.split,
        stem=primary_stem(list(scored.scores)),
        synthetic=scored.synthetic,
        steps=budget.steps,
        minutes=budget.minutes,
        seeds=seeds,
        rows=rows,
    )
    write_comparison(out, comparison)
    return comparison


def _train_and_score(
    workspace: Workspace, settings: Settings, data_version: str, seed_index: int
) -> tuple[Trained, Evaluation]:
    split = settings.evaluate.split or "valid"  # a comparison is for choosing, which test data must not do
    settings = with_overrides(
        settings, {"seed": settings.seed + seed_index, "evaluate.split": split, "evaluate.examples": 0}
    )
    with TemporaryDirectory(dir=workspace.folder("scratch")) as scratch:
        with progress.part(0, 0.9):
            trained = train(workspace, settings, data_version, Path(scratch, "model"))
        with progress.part(0.9, 1):
            scores = evaluate(
                workspace, settings, data_version, Path(scratch, "scores"), model=str(trained.model)
            )
    return trained, scores


def _row(system: System, runs: list[tuple[Trained, Evaluation]]) -> Row:
    def each(metric: str) -> list[float]:
        scores = [scored.scores[primary_stem(list(scored.scores))][metric] for _, scored in runs]
        return [score for score in scores if score is not None]

    sdr = each("SDR")
    gnsdr = each("GNSDR")
    return Row(
        system=system.label,
        parameters=runs[0][0].parameters,
        steps=round(fmean(trained.steps for trained, _ in runs)),
        real_time_factor=fmean(trained.real_time_factor or 0 for trained, _ in runs),
        sdr=fmean(sdr) if sdr else None,
        sdr_spread=stdev(sdr) if len(sdr) > 1 else None,
        sdr_by_seed=sdr,
        gnsdr=fmean(gnsdr) if gnsdr else None,
        published_sdr=system.published.sdr if system.published else None,
        published_conditions=system.published.conditions if system.published else None,
    )
