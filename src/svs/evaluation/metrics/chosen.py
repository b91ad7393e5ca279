"""The registry of metrics, and the metrics that the settings choose from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from svs.audio import Samples
from svs.errors import UserError, lookup
from svs.evaluation.metrics.base import Metric, StemAudio
from svs.evaluation.metrics.names import ENGINES, SI_SNR, STOI
from svs.evaluation.metrics.sdr import is_silent
from svs.plugins import Entry, Kind
from svs.plugins.modules import describe_error
from svs.settings.schema import EvaluateSettings, Settings
from svs.settings.strict import normalize_name

METRICS: Kind[Metric[Any]] = Kind(
    "metric",
    "svs.metrics",
    Metric,
    {
        "bleedless": "svs.evaluation.metrics.mel_difference:Bleedless",
        "fullness": "svs.evaluation.metrics.mel_difference:Fullness",
        "si-snr": "svs.evaluation.metrics.whole_track:SiSnr",
        "stoi": "svs.evaluation.metrics.stoi:Stoi",
    },
)
ALWAYS = ("si-snr",)
_KEYS = {"si-snr": SI_SNR, "stoi": STOI}


@dataclass(frozen=True)
class ChosenMetric:
    """A metric with its checked settings. It holds no class of a plug-in, so it can be sent to a worker."""

    entry: Entry
    settings: dict[str, Any]  # as the user gave them
    higher_is_better: bool
    description: str

    @property
    def name(self) -> str:
        return self.entry.name

    @property
    def key(self) -> str:
        """What tables and `scores.json` call it."""
        return _KEYS.get(self.name, self.name)

    @property
    def explanation(self) -> str:
        """For a report."""
        source = "" if self.entry.is_builtin else f"From {self.entry.source}."
        direction = "" if self.higher_is_better else "Lower is better."
        return " ".join(filter(None, [self.description, direction, source]))

    def build(self) -> Metric[Any]:
        kind = METRICS.load_entry(self.entry)
        return kind(kind.config_type.model_validate(self.settings))


def check_evaluate(settings: EvaluateSettings) -> None:
    """Refuse an unknown engine or metric, and a metric's bad settings."""
    check_engine(settings)
    evaluation_metrics(settings)
    for name, values in settings.metric_settings.items():
        METRICS.check_config(name, values, f"evaluate.metric_settings.{name}")


def check_engine(settings: EvaluateSettings) -> None:
    lookup(ENGINES, settings.engine, "evaluate.engine")


def evaluation_metrics(settings: EvaluateSettings) -> list[ChosenMetric]:
    """Those that an evaluation has beside BSS Eval's and GNSDR."""
    names = dict.fromkeys([*ALWAYS, *map(normalize_name, settings.extra_metrics)])
    return [choose_metric(name, settings, "evaluate.extra_metrics") for name in names]


def gate_metrics(settings: Settings) -> list[ChosenMetric]:
    """Those that the gate holds to a margin."""
    return [
        choose_metric(name, settings.evaluate, "gate.metric_margins") for name in settings.gate.metric_margins
    ]


def metric_entries(settings: Settings) -> list[Entry]:
    """The code of every metric that a run computes, for the keys of caches."""
    return [metric.entry for metric in (*evaluation_metrics(settings.evaluate), *gate_metrics(settings))]


def choose_metric(name: str, settings: EvaluateSettings, chosen_by: str) -> ChosenMetric:
    """`chosen_by` is the setting that named it, for messages."""
    entry = METRICS.entry(name, chosen_by)
    kind = METRICS.load_entry(entry, chosen_by)
    values = settings.metric_settings.get(name) or {}
    METRICS.check_config(name, values, f"evaluate.metric_settings.{name}")
    return ChosenMetric(entry, values, kind.higher_is_better, kind.description)


def measure(metrics: Sequence[ChosenMetric], audio: StemAudio, song: str) -> dict[str, float | None]:
    """Each metric's score, by its key. A silent reference has none. `song` is for messages."""
    if is_silent(audio.reference):
        return {metric.key: None for metric in metrics}
    protected = replace(
        audio,
        reference=_read_only(audio.reference),
        estimate=_read_only(audio.estimate),
        mixture=_read_only(audio.mixture),
    )
    return {metric.key: _score(metric, protected, song) for metric in metrics}


def _read_only(samples: Samples) -> Samples:
    """A metric that changed the audio would change every score that comes after it."""
    view = samples.view()
    view.flags.writeable = False
    return view


def _score(metric: ChosenMetric, audio: StemAudio, song: str) -> float | None:
    subject = f"The metric {metric.name} of {metric.entry.source}"
    place = f"the {audio.stem} of {song!r}"
    try:
        score = metric.build().score(audio)
    except Exception as error:
        if metric.entry.is_builtin:
            raise
        raise UserError(
            f"{subject} failed on {place}, with {describe_error(error)}. Mend it, or leave it out."
        ) from None
    if score is None:
        return None
    if not isinstance(score, Real) or not math.isfinite(score):
        given = score if isinstance(score, Real) else f"a {type(score).__name__}"
        raise UserError(f"{subject} gave {given} for {place}. It should return a finite float, or None.")
    return float(score)
