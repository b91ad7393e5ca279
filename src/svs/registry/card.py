"""The model card: what a version was trained on, how it scores, and where it should not be trusted."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from svs.data.stems import separated_stems
from svs.evaluation.results import Evaluation
from svs.models.base import SeparationModel
from svs.models.combined import members_of
from svs.models.folder import model_digest
from svs.models.provenance import Provenance
from svs.registry.lineage import Lineage
from svs.settings.layers import flatten
from svs.text import markdown_text

UNKNOWN = "not recorded"


def write_card(
    name: str, model: SeparationModel[Any], lineage: Lineage, evaluation: Evaluation | None
) -> str:
    """The card, in Markdown."""
    signature = model.signature
    source = model.provenance
    summary = (
        f"Separates {', '.join(separated_stems(signature.stems))}. {lineage.label}, "
        f"{lineage.parameters:,} parameters, {signature.sample_rate} Hz, "
        f"{'mono' if signature.channels == 1 else f'{signature.channels} channels'}."
    )
    settings = {"model": lineage.architecture} | {
        key: source.settings[key] for key in ("seed", "train", "separate") if key in source.settings
    }
    sections = [
        f"# {markdown_text(name)}",
        markdown_text(summary),
        "## Data and lineage",
        _table(["Item", "Value"], _lineage(source, lineage)),
        *_members(model),
        "## Scores",
        *_scores(source, evaluation),
        "## Limits",
        "\n".join(f"- {markdown_text(limit)}" for limit in _limits(model, evaluation)),
        "## Settings",
        _table(["Setting", "Value"], [(key, json.dumps(value)) for key, value in flatten(settings)]),
    ]
    return "\n\n".join(sections) + "\n"


def _lineage(source: Provenance, lineage: Lineage) -> list[tuple[str, Any]]:
    songs = f"{len(source.trained_on)}{' (synthetic)' if source.synthetic else ''}"
    continued = f", continued from its step {lineage.trial_steps}" if lineage.trial_steps else ""
    return [
        ("Origin", source.origin or "trained with svs"),
        ("Data version", source.data_version or UNKNOWN),
        ("Training songs", songs if source.trained_on else UNKNOWN),
        (
            "Licence of the weights and data" if source.origin else "Licence of the data",
            source.licence or UNKNOWN,
        ),
        ("Search", f"study {lineage.study}, trial {lineage.trial}{continued}" if lineage.study else "none"),
        ("Training steps", source.steps or UNKNOWN),
        ("Code version", source.code_version or UNKNOWN),
        *(("Plug-in", str(record)) for record in lineage.plugins),
        ("Digest", lineage.digest),
    ]


def _members(model: SeparationModel[Any]) -> list[str]:
    rows = [
        (
            model_digest(member),
            member.family,
            ", ".join(member.signature.stems),
            member.signature.sample_rate,
            member.provenance.data_version or UNKNOWN,
            member.provenance.licence or UNKNOWN,
        )
        for member in members_of(model)
    ]
    headings = ["Digest", "Family", "Stems", "Rate", "Data version", "Licence"]
    return ["## Members", _table(headings, rows)] if rows else []


def _scores(source: Provenance, evaluation: Evaluation | None) -> list[str]:
    parts = []
    if source.valid_sdr is not None:
        songs = "synthetic songs" if source.synthetic else "songs"
        stage = "fitting its weights" if source.fitted_on else "training"
        parts.append(
            f"Validation SDR in {stage}: {source.valid_sdr:.2f} dB, on {songs} that chose the model."
        )
    if evaluation is None:
        return [*parts, "It was registered without an evaluation."]
    parts += [f"It was also scored by {markdown_text(str(record))}." for record in evaluation.plugins]
    metrics = list(dict.fromkeys(metric for scores in evaluation.scores.values() for metric in scores))
    rows = [
        [stem, *map(scores.get, metrics), evaluation.floor.get(stem, {}).get("SDR")]
        for stem, scores in evaluation.scores.items()
    ]
    tracks = f"{evaluation.tracks} {'synthetic ' if evaluation.synthetic else ''}{evaluation.split} tracks"
    return [
        *parts,
        markdown_text(
            f"On {tracks} of data version {evaluation.data_version}, by the {evaluation.engine} engine:"
        ),
        _table(["Stem", *metrics, "SDR of the best-scaled mixture"], rows),
    ]


def _limits(model: SeparationModel[Any], evaluation: Evaluation | None) -> list[str]:
    signature = model.signature
    source = model.provenance
    licensed = "weights or data" if source.origin else "data"
    limits = {
        "It was trained on synthetic songs: its scores say nothing about real music.": source.synthetic,
        "Expect lower scores on voices, instruments and productions unlike those it was trained on.": True,
        f"It hears nothing above {signature.sample_rate / 2000:g} kHz.": signature.sample_rate < 44_100,
        "It separates each channel alone, and so makes no use of the stereo image.": signature.channels == 1,
        "Its training songs are unknown: it may have heard those it is scored on.": (
            not source.knows_training_songs
        ),
        f"The licence of its {licensed} may restrict how the model is used: check it first.": (
            not source.synthetic or bool(source.origin and source.licence)
        ),
    }
    return [limit for limit, holds in limits.items() if holds] + (evaluation.notes if evaluation else [])


def _table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [map(markdown_text, headings), ["---"] * len(headings), *(map(_cell, row) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: Any) -> str:
    return "–" if value is None else f"{value:.2f}" if isinstance(value, float) else markdown_text(str(value))
