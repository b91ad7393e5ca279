"""Importing and exporting the models of HT Demucs, in Demucs's own files."""

import inspect
import logging
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch
from pydantic import ConfigDict, Field

from svs.errors import SettingsError, UserError
from svs.models.base import SeparationModel, Signature
from svs.models.exchange.demucs_package import Package, read_package
from svs.models.exchange.stem_names import make_up_mixture, our_stems
from svs.models.exchange.weights import check_values, first_difference, imported
from svs.models.factory import build_without_weights, family_of
from svs.models.families.htdemucs import ARGUMENTS, DCONV_MODES, HTDemucs
from svs.settings.schema import SampleRate
from svs.settings.strict import LenientModel, validate
from svs.storage.files import atomic_file

log = logging.getLogger(__name__)

# These change nothing that a trained network computes, while those that svs has no setting for are at their
# defaults.
UNUSED = {
    # They are for the initial weights, and for the optimizer.
    *("dconv_init", "emb_smooth", "rescale", "t_lr", "t_weight_decay"),
    # They are for variants that are off.
    *("wiener_iters", "end_iters", "wiener_residual", "multi_freqs_depth", "t_max_positions"),
    *("t_cape_augment", "t_cape_glob_loc_scale", "t_cape_mean_normalize"),
    *("t_auto_sparsity", "t_global_window", "t_mask_random_seed", "t_mask_type"),
    *("t_sparse_attn_window", "t_sparsity"),
}


class _Converted(LenientModel):
    """The arguments that are more than copied into a setting."""

    model_config = ConfigDict(extra="ignore")

    sources: list[str] = Field(min_length=1)
    audio_channels: int = Field(ge=1, le=2)
    samplerate: SampleRate
    segment: int | float | Fraction = Field(gt=0, le=600)
    dconv_mode: int = Field(ge=0, lt=len(DCONV_MODES))


def import_htdemucs(path: Path, segment: float | None = None) -> SeparationModel[Any]:
    """The model in a file, ready to separate. A bag's `segment`, in seconds, can shorten its own."""
    package = read_package(path)
    family_of({"family": HTDemucs.family})  # it refuses if the extra is missing
    try:
        outline = _outline(_all_arguments(package, path), segment)
    except UserError as error:
        raise UserError(f"{path} cannot be imported. {error}") from error
    expected = outline.get_submodule("network").state_dict()
    difference = first_difference(package.weights, expected, "the network")
    if difference:
        raise UserError(f"The weights in {path} do not fit its network: {difference}. Fetch the file again.")
    check_values(package.weights, expected, path)
    return imported(outline, {f"network.{key}": tensor for key, tensor in package.weights.items()}, [path])


def export_htdemucs(model: SeparationModel[Any], path: Path) -> None:
    """Write a file that `demucs --repo` loads, with the weights in float32."""
    if not isinstance(model, HTDemucs):
        raise UserError(
            f"Demucs has no {model.family} network. Export it as .onnx, or give an htdemucs model."
        )
    if path.is_dir():
        raise UserError(f"{path} is a folder. Choose another name.")
    package = {
        "klass": type(model.network),
        "args": (),
        "kwargs": model.arguments(),
        "state": {key: tensor.cpu() for key, tensor in model.network.state_dict().items()},
    }
    with atomic_file(path) as draft, draft.open("wb") as file:
        torch.save(package, file)


def _all_arguments(package: Package, path: Path) -> dict[str, Any]:
    """By name, with Demucs's defaults. A variant that svs has no setting for is refused."""
    from demucs import htdemucs

    defaults = {name: each.default for name, each in inspect.signature(htdemucs.HTDemucs).parameters.items()}
    given = dict(zip(defaults, package.args, strict=False)) | package.kwargs
    settable = {*ARGUMENTS.values(), *_Converted.model_fields}
    for name, value in given.items():
        if name not in defaults:
            log.warning("%s has the argument %r, which Demucs ignores, as svs does.", path, name)
        elif name not in settable | UNUSED and not _is_same(value, defaults[name]):
            raise UserError(
                f"It has {name}={value!r}, a variant that svs lacks. "
                f"Give a model with {name}={defaults[name]!r}."
            )
    return {name: each for name, each in defaults.items() if each is not inspect.Parameter.empty} | given


def _is_same(value: Any, default: Any) -> bool:
    if default is None:
        return value is None or (isinstance(value, list) and not value)
    return isinstance(value, int | float | str) and value == default


def _outline(arguments: dict[str, Any], segment: float | None) -> SeparationModel[Any]:
    converted = validate(_Converted, arguments)
    stems = our_stems(converted.sources, converted.sources)
    rate = converted.samplerate
    signature = Signature(
        sample_rate=rate, channels=converted.audio_channels, stems=stems, complete=make_up_mixture(stems)
    )
    seconds = segment if segment and segment <= converted.segment else converted.segment
    section = {ours: arguments[theirs] for ours, theirs in ARGUMENTS.items()} | {
        "family": HTDemucs.family,
        "residuals": DCONV_MODES[converted.dconv_mode],
        "seconds": int(seconds * rate) / rate,  # Demucs rounds down
    }
    try:
        return build_without_weights(section, signature)
    except SettingsError as error:
        raise error.renamed({f"model.{ours}": theirs for ours, theirs in ARGUMENTS.items()}) from None
