"""Systems side by side, as the papers show them: a table and a plot."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

# Not where they are used: an installation without them must fail before the trainings, and not after.
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from svs.evaluation import synthetic_note
from svs.settings import StrictModel
from svs.storage.files import copy_into, write_document

FORMAT = 1
COMPARISON = "comparison.json"
TABLE = "comparison.md"
PLOT = "comparison.png"

HEADINGS = ["System", "Parameters", "Steps", "× real time", "SDR", "GNSDR", "Published SDR"]


class Row(StrictModel):
    system: str
    parameters: int | None = None
    steps: int | None = None
    real_time_factor: float | None = None
    sdr: float | None = None  # the mean over the seeds
    sdr_spread: float | None = None  # their standard deviation
    sdr_by_seed: list[float] = []
    gnsdr: float | None = None
    published_sdr: float | None = None
    published_conditions: str | None = None
    failure: str | None = None

    def cells(self) -> list[str]:
        if self.failure:
            return [self.system, "–", "–", "–", "failed", "–", "–"]
        spread = "" if self.sdr_spread is None else f" ± {self.sdr_spread:.2f}"
        return [
            self.system,
            f"{self.parameters:,}",
            f"{self.steps:,}",
            f"{1 / self.real_time_factor:.3g}" if self.real_time_factor else "–",
            "–" if self.sdr is None else f"{self.sdr:.2f}{spread}",
            "–" if self.gnsdr is None else f"{self.gnsdr:.2f}",
            "–" if self.published_sdr is None else f"{self.published_sdr:.2f} ({self.published_conditions})",
        ]


class Comparison(StrictModel):
    data_version: str
    split: str
    stem: str
    synthetic: bool
    steps: int | None
    minutes: float | None
    seeds: int
    rows: list[Row]

    def notes(self) -> list[str]:
        """The conditions of the comparison, then the cause of each failure."""
        budget = f"{self.steps} steps" if self.steps else f"{self.minutes:g} min"
        seeds = "one seed" if self.seeds == 1 else f"mean ± standard deviation of {self.seeds} seeds"
        conditions = f"Scores of {self.stem} in dB on the {self.split} split{synthetic_note(self.synthetic)}"
        failures = [f"{row.system}: {row.failure}" for row in self.rows if row.failure]
        return [f"{conditions}, after {budget} of training; {seeds}.", *failures]


def write_comparison(folder: Path, comparison: Comparison) -> None:
    with TemporaryDirectory() as scratch:
        draft = Path(scratch)
        (draft / TABLE).write_text(_markdown(comparison), encoding="utf-8")
        _plot(comparison, draft / PLOT)
        write_document(draft / COMPARISON, FORMAT, comparison.model_dump())
        copy_into(draft, folder, COMPARISON)


def _markdown(comparison: Comparison) -> str:
    def text(words: str) -> str:
        return re.sub(r"([\\|<*`\[])", r"\\\1", words)

    rules = ["---", *["---:"] * (len(HEADINGS) - 2), "---"]
    lines = [HEADINGS, rules, *([text(cell) for cell in row.cells()] for row in comparison.rows)]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return "\n\n".join([table, *map(text, comparison.notes())]) + "\n"


def _plot(comparison: Comparison, path: Path) -> None:
    """Quality against speed: the best systems are at the top right."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for row in comparison.rows:
        if row.sdr is not None and row.real_time_factor:
            label = f"{row.system} ({row.parameters:,} parameters)".replace("$", r"\$")
            axes.errorbar(1 / row.real_time_factor, row.sdr, row.sdr_spread, fmt="o", capsize=4, label=label)
    axes.set(xscale="log", xlabel="Separation speed (× real time)", ylabel="SDR (dB)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(LogFormatter(labelOnlyBase=False))
    axes.set_title(comparison.notes()[0], fontsize=9, wrap=True, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, which="both")
    if axes.containers:
        figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    figure.savefig(path, dpi=150)
