"""All kinds of plug-in together: which are installed, and which of them a run would use."""

from dataclasses import dataclass
from typing import Any

from svs.data.augmentations import AUGMENTATIONS
from svs.errors import UserError
from svs.evaluation.metrics.chosen import METRICS, metric_entries
from svs.models.families import FAMILIES
from svs.models.unet_block import BLOCKS
from svs.plugins import Entry, Kind
from svs.settings import Settings
from svs.training.losses import LOSSES

KINDS: list[Kind[Any]] = [FAMILIES, BLOCKS, LOSSES, AUGMENTATIONS, METRICS]


@dataclass(frozen=True)
class PluginSummary:
    kind: str
    name: str
    package: str | None  # None for a module that the setting `plugins` names
    version: str | None
    settings: dict[str, Any]  # the defaults


@dataclass(frozen=True)
class PluginList:
    plugins: list[PluginSummary]
    problems: list[str]


def list_plugins() -> PluginList:
    """Every plug-in that can be used, and what is wrong with the others. It imports them all."""
    summaries = []
    problems = []
    for kind in KINDS:
        problems += kind.conflicts()
        for entry in kind.plugins():
            try:
                defaults = kind.load_entry(entry).config_type().model_dump(mode="json")
            except UserError as error:
                problems.append(str(error))
            else:
                summaries.append(
                    PluginSummary(entry.kind, entry.name, entry.package, entry.version, defaults)
                )
    return PluginList(summaries, list(dict.fromkeys(problems)))


def warn_of_ignored_plugins() -> None:
    for kind in KINDS:
        kind.warn_of_ignored()


def used_entries(settings: Settings) -> list[Entry]:
    """What a run's training, its trials and its scoring may use."""
    from svs.search.space import possible_entries  # it needs Optuna, which the light set lacks

    entries = possible_entries(settings.study, searching=settings.searches) + metric_entries(settings)
    if settings.train.init:  # the starting model brings its own network and loss, and is not opened for this
        entries += [kind.entry(name) for kind in (FAMILIES, BLOCKS, LOSSES) for name in kind.load_all()]
    return entries
