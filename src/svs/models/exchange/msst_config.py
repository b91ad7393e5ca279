"""From MSST's YAML to a model's settings and signature."""

import logging
import re
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, Field, NonNegativeInt, PositiveInt

from svs.data.stems import KARAOKE, LEAD
from svs.errors import SettingsError, UserError
from svs.models.base import SeparationModel, Signature
from svs.models.exchange.msst_keys import unsupported_variant
from svs.models.exchange.msst_settings import REQUIRED, ROFORMERS, SETTINGS, Document
from svs.models.exchange.stem_names import make_up_mixture, our_stems
from svs.models.factory import build_without_weights
from svs.models.msst_model import AS_PUBLISHED
from svs.settings.schema import SampleRate
from svs.settings.strict import LenientModel, validate
from svs.settings.yaml_reader import MAX_BYTES, parse_yaml
from svs.text import decode_text

log = logging.getLogger(__name__)

# The settings that make another network, each with the value that leaves it off.
VARIANT_SETTINGS = {
    "linear_transformer_depth": (0, "a RoFormer with linear attention"),
    "num_residual_streams": (1, "a RoFormer with several residual streams"),
    "use_pope": (False, "a PolarFormer"),
    "use_shared_bias": (False, "a RoFormer with shared biases"),
}
# These change nothing that svs computes. A key that is not known to be harmless is refused.
UNUSED = {
    "flash_attn",
    "sage_attention",
    "use_torch_checkpoint",
    "dim_freqs_in",
    "match_input_audio_length",
    "multi_stft_window_fn",
}


class _Section(LenientModel):
    model_config = ConfigDict(extra="allow")


class _Audio(_Section):
    sample_rate: SampleRate | None = None
    num_channels: int = Field(default=2, ge=1, le=2)
    chunk_size: PositiveInt | None = None


class _Model(_Section):
    stereo: bool = False
    num_stems: PositiveInt = 1
    sample_rate: SampleRate = 44_100
    mask_estimator_depth: NonNegativeInt = 1
    audio_channels: int = Field(default=2, ge=1, le=2)
    sources: list[str] = ["drums", "bass", "other", "vocals"]
    dims: list[PositiveInt] = []


class _Training(_Section):
    instruments: list[str] = Field(min_length=1)
    target_instrument: str | None = None
    other_fix: bool | None = None  # whether MSST scores `other` as all that the vocals leave


class _Inference(_Section):
    chunk_size: PositiveInt | None = None
    num_overlap: int = Field(default=2, ge=1, le=64)
    normalize: bool = False


class _Config(_Section):
    """The parts of a YAML that are more than copied into a setting."""

    audio: _Audio = _Audio()
    model: _Model
    training: _Training
    inference: _Inference = _Inference()


def read_config(path: Path) -> Any:
    """A YAML's contents. Its tuples are read as lists, and any other Python tag is refused."""
    if not path.is_file() or path.stat().st_size > MAX_BYTES:
        raise UserError(f"{path} is not a YAML file. Give --config the one that came with the checkpoint.")
    text = decode_text(path.read_bytes(), errors="replace")
    return parse_yaml(text.replace("!!python/tuple", ""), str(path))


def outline_from_config(family: str, document: Any, path: Path) -> SeparationModel[Any]:
    """The `family` model that the YAML at `path` describes, with shapes but no weights."""
    model = document.get("model") if isinstance(document, dict) else None
    for key, (off, variant) in VARIANT_SETTINGS.items():
        if isinstance(model, dict) and model.get(key) not in (off, None):
            raise unsupported_variant(path, variant, f"model.{key}")
    try:
        config = validate(_Config, document)
        section = _copied_settings(family, document)
        signature = _signature(family, config)
        section |= _chunk_settings(config, signature.sample_rate)
        return build_without_weights(_converted(family, section, config, signature), signature)
    except UserError as error:
        paths = {f"model.{ours}": setting.path for ours, setting in SETTINGS[family].items()}
        cause = error.renamed(paths) if isinstance(error, SettingsError) else error
        raise UserError(
            f"{path} does not describe the checkpoint's {family} network. {cause}\n"
            "Give the YAML that came with the checkpoint."
        ) from error


def _copied_settings(family: str, document: Document) -> dict[str, Any]:
    section: dict[str, Any] = {"family": family, **AS_PUBLISHED}
    for ours, setting in SETTINGS[family].items():
        part, key = setting.path.split(".")
        section[ours] = document.get(part, {}).get(key, setting.default)
        if section[ours] is REQUIRED:
            raise UserError(f"It has no {setting.path}.")
    if family != "mdx23c":  # whose network reads the keys that it needs, and no others
        read = {"stereo", "num_stems"} if family in ROFORMERS else {"sources", "audio_channels"}
        known = read | UNUSED | VARIANT_SETTINGS.keys()
        paths = {setting.path for setting in SETTINGS[family].values()}
        for key in document["model"]:
            if key not in known and f"model.{key}" not in paths:
                raise UserError(f"Its model.{key} is of another family, or of a variant that svs lacks.")
    return section


def _chunk_settings(config: _Config, rate: int) -> dict[str, Any]:
    chunk = config.inference.chunk_size or config.audio.chunk_size
    trained = config.audio.chunk_size
    if chunk is None:
        raise UserError("It has neither inference.chunk_size nor audio.chunk_size. Add one, in samples.")
    return {
        "seconds": chunk / rate,
        "training_seconds": trained / rate if trained and trained != chunk else None,
        "chunking": "msst",
        "overlaps": config.inference.num_overlap,
        "standardize": config.inference.normalize,
    }


def _converted(family: str, section: dict[str, Any], config: _Config, signature: Signature) -> dict[str, Any]:
    """`section` with our values for the settings that MSST counts or spells in another way."""
    if family == "mel-band-roformer":
        return section | {"mask_layers": config.model.mask_estimator_depth + 1}
    if family == "scnet":
        if section["widths"][:1] != [2 * signature.channels]:
            raise UserError(f"Its model.dims must start with {2 * signature.channels}, two for each channel.")
        return section | {"widths": section["widths"][1:]}
    if family == "mdx23c":
        norm = re.fullmatch(r"(Instance|Batch|Group)Norm((?<=GroupNorm)\d+)?", str(section["norm"]))
        activation = re.fullmatch(r"(gelu|relu|elu)((?<=^elu)\d*\.?\d+)?", str(section["activation"]))
        if not norm:
            raise UserError("Its model.norm is none of InstanceNorm, BatchNorm and GroupNorm<groups>.")
        if not activation:
            raise UserError("Its model.act is none of gelu, relu and elu<alpha>.")
        return section | {
            "norm": norm[1].lower(),
            "groups": int(norm[2] or 1),
            "activation": activation[1],
            "elu_alpha": float(activation[2] or 1),
        }
    return section


def _stems(training: _Training) -> list[str]:
    """Our names for the network's outputs. A warning tells of each name that rests on a guess."""
    outputs = [training.target_instrument] if training.target_instrument else training.instruments
    stems = our_stems(outputs, training.instruments)
    as_named = our_stems(outputs, song_stems=[])
    if stems == as_named:
        if KARAOKE in stems and LEAD not in stems:
            log.warning(
                "The YAML's `karaoke` is taken as all but the lead vocals. If the network gives the lead "
                "there, as some do, rename it `lead_vocals` in the YAML and import it again."
            )
        return stems
    if training.other_fix is False and training.target_instrument:
        log.warning(
            "The YAML's `other` is taken as what is neither vocals, drums nor bass, since it has "
            "`other_fix: false`. If the network gives the whole accompaniment, set that to true and import "
            "it again."
        )
        return as_named
    if not training.other_fix:
        log.warning(
            "The YAML's `other` is taken as the whole accompaniment, since only the vocals are beside it. "
            "If it lacks drums and bass, rename it `other_instruments` in the YAML and import it again."
        )
    return stems


def _signature(family: str, config: _Config) -> Signature:
    model = config.model
    training = config.training
    stems = _stems(training)
    if family in ROFORMERS:
        channels = 1 + model.stereo
        outputs = model.num_stems
    elif family == "scnet":
        channels = model.audio_channels
        outputs = len(model.sources)
    else:
        channels = config.audio.num_channels
        outputs = len(stems)
    if outputs != len(stems):
        raise UserError(
            f"Its model section gives {outputs} stems, but its training section names {len(stems)}."
        )
    return Signature(
        sample_rate=config.audio.sample_rate or model.sample_rate,
        channels=channels,
        stems=stems,
        complete=make_up_mixture(stems),
    )
