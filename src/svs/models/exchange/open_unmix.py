"""Importing Open-Unmix's models: a `TARGET.pth` for each stem, and the JSON files of their training.

`TARGET.json` has the training's arguments, and `separator.json` the audio's format. The released files have
a hash after the target's name, and `torch.hub` keeps them with no JSON.
"""

import json
import re
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, PositiveInt

from svs.data.stems import ACCOMPANIMENT, OTHER, VOCALS
from svs.errors import UserError
from svs.models.base import SeparationModel, Signature
from svs.models.exchange.state_dict import Weights, read_state_dict
from svs.models.exchange.stem_names import our_stems
from svs.models.exchange.weights import check_values, first_difference, imported
from svs.models.factory import build_without_weights, family_of
from svs.models.families.open_unmix import RELEASED_TRANSFORM, OpenUnmix
from svs.settings.schema import SampleRate
from svs.settings.strict import LenientModel, validate
from svs.text import decode_text

SUFFIX = ".pth"
FORMAT_FILE = "separator.json"
RELEASED_RATE = 44_100
TRAINING_SECONDS = 6.0  # the makers' default
HASH = re.compile(r"[-_][0-9a-f]{8}$")
# The network's sizes are read from these.
SIZED_BY = {"input_mean": 1, "output_mean": 1, "fc1.weight": 2}  # with their number of dimensions
# Before its release 1.1, the network held its transform.
OBSOLETE = ("sample_rate", "stft.window", "transform.0.window")
# A folder may hold only some of a model's targets. These sets are whole.
WHOLE_MIXTURES = ({VOCALS, "drums", "bass", OTHER}, {VOCALS, ACCOMPANIMENT}, {"speech", "noise"})


class _Format(LenientModel):
    """What weights do not show."""

    model_config = ConfigDict(extra="ignore")

    sample_rate: SampleRate | None = None
    nfft: PositiveInt | None = None
    nhop: PositiveInt | None = None


def is_open_unmix(weights: Weights) -> bool:
    return all(key in weights and weights[key].ndim == ndim for key, ndim in SIZED_BY.items())


def import_open_unmix(path: Path) -> SeparationModel[Any]:
    """The model of one target's file, or of all the targets in a folder, ready to separate."""
    files = _target_files(path)
    stored = [_read(file) for file in files]
    family_of({"family": OpenUnmix.family})  # it refuses if the extra is missing
    stems = our_stems([_target(file) for file in files], song_stems=[])
    outlines = [_outline(file, weights, stems) for file, weights in zip(files, stored, strict=True)]
    outline = outlines[0]
    expected = outline.get_submodule("networks.0").state_dict()
    joined: Weights = {}
    for index, file in enumerate(files):
        if (outlines[index].config, outlines[index].signature) != (outline.config, outline.signature):
            raise UserError(
                f"{files[0]} and {file} differ in their size or their audio's format. "
                "Put the files of one model in a folder of their own."
            )
        weights = {key: tensor for key, tensor in stored[index].items() if key not in OBSOLETE}
        difference = first_difference(weights, expected, "Open-Unmix")
        if difference:
            raise UserError(f"{file} is a variant that svs lacks: {difference}. Give a plain Open-Unmix.")
        check_values(weights, expected, file)
        joined |= {f"networks.{index}.{key}": tensor for key, tensor in weights.items()}
    return imported(outline, joined, files)


def _target(file: Path) -> str:
    return HASH.sub("", file.stem)


def _target_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files: dict[str, Path] = {}
    for file in sorted(path.glob(f"[!.]*{SUFFIX}")):
        first = files.setdefault(_target(file), file)
        if first != file:
            raise UserError(
                f"{path} has two files for one stem, {first.name} and {file.name}. "
                "Put the files of one model in a folder of their own."
            )
    if not files:
        raise UserError(
            f"{path} is a folder with no {SUFFIX} file. "
            "Give a checkpoint, or a folder of Open-Unmix's targets."
        )
    return list(files.values())


def _read(file: Path) -> Weights:
    weights = read_state_dict(file)
    if not is_open_unmix(weights):
        raise UserError(f"{file} is not of Open-Unmix. Give one checkpoint, or a folder without that file.")
    return weights


def _outline(file: Path, weights: Weights, stems: list[str]) -> SeparationModel[Any]:
    bins = len(weights["input_mean"])
    width, inputs = weights["fc1.weight"].shape
    n_fft = 2 * (len(weights["output_mean"]) - 1)
    if not bins or inputs not in (bins, 2 * bins):
        raise UserError(f"{file} is for neither mono nor stereo. Give a model of one or two channels.")
    rate, hop = _rate_and_hop(file, weights, n_fft, bins)
    section = {
        "family": OpenUnmix.family,
        "n_fft": n_fft,
        "hop": hop,
        "bins": bins,
        "width": width,
        "depth": sum(bool(re.fullmatch(r"lstm\.weight_ih_l\d+", key)) for key in weights),
        "bidirectional": "lstm.weight_ih_l0_reverse" in weights,
        "normalize": False,
        "seconds": TRAINING_SECONDS,
        "wiener_iterations": 1,  # the makers' default
    }
    complete = set(stems) in WHOLE_MIXTURES or set(stems) > WHOLE_MIXTURES[0]
    signature = Signature(sample_rate=rate, channels=inputs // bins, stems=stems, complete=complete)
    try:
        return build_without_weights(section, signature)
    except UserError as error:
        raise UserError(f"{file} cannot be imported. {error}") from error


def _rate_and_hop(file: Path, weights: Weights, n_fft: int, bins: int) -> tuple[int, int]:
    """From the JSON files, an old file's own rate, or else the released models' if it has their shape."""
    formats = [
        _read_format(file.with_name(FORMAT_FILE)),
        _read_format(file.with_name(f"{_target(file)}.json"), section="args"),
    ]
    if "sample_rate" in weights:
        formats.append(_checked_format({"sample_rate": weights["sample_rate"].tolist()}, file))
    if (n_fft, bins) == (RELEASED_TRANSFORM["n_fft"], RELEASED_TRANSFORM["bins"]):
        formats.append(_Format(sample_rate=RELEASED_RATE, nhop=RELEASED_TRANSFORM["hop"]))
    if any(each.nfft not in (None, n_fft) for each in formats):
        raise UserError(
            f"{file} is for windows of {n_fft}, and a JSON file beside it has another nfft. "
            "Put the files of one model in a folder of their own."
        )
    rates = [each.sample_rate for each in formats if each.sample_rate]
    hops = [each.nhop for each in formats if each.nhop]
    if not (rates and hops):
        raise UserError(
            f"{file} does not show its sample rate and hop. Put its {FORMAT_FILE} beside it, "
            'which has them as in {"sample_rate": 16000, "nhop": 512}.'
        )
    return rates[0], hops[0]


def _read_format(path: Path, section: str | None = None) -> _Format:
    if not path.is_file():
        return _Format()
    try:
        document = json.loads(decode_text(path.read_bytes()))
        values = document[section] if section else document
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise UserError(f"{path} is damaged, or is not Open-Unmix's. Fetch it again, or move it.") from error
    return _checked_format(values, path)


def _checked_format(values: Any, path: Path) -> _Format:
    try:
        return validate(_Format, values)
    except UserError as error:
        raise UserError(f"{path} cannot be used. {error}") from error
