"""MSST's YAML, to and from a model's settings and signature."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ConfigDict, Field, NonNegativeInt, PositiveInt
from ruamel.yaml import YAML
from ruamel.yaml.representer import SafeRepresenter

from svs.data.stems import ACCOMPANIMENT, OTHER, VOCALS
from svs.errors import SettingsError, UserError
from svs.models.base import SeparationModel, Signature
from svs.models.exchange.msst_keys import unsupported_variant
from svs.models.factory import build_without_weights, presets
from svs.models.families.bs_roformer import PUBLISHED_BANDS
from svs.models.msst_model import AS_PUBLISHED, MSSTModel
from svs.settings.schema import SampleRate
from svs.settings.strict import LenientModel, validate
from svs.settings.yaml_reader import MAX_BYTES, parse_yaml
from svs.text import decode_text

Document = dict[str, dict[str, Any]]  # a YAML's sections

REQUIRED = object()
TUPLE_TAG = "tag:yaml.org,2002:python/tuple"


class Setting(NamedTuple):
    """One of our settings in MSST's YAML."""

    path: str
    default: Any = REQUIRED
    newer: bool = False  # older tools refuse the key, so it is written only where it is not the default


_BAND_SPLIT = {
    "width": Setting("model.dim"),
    "depth": Setting("model.depth"),
    "time_layers": Setting("model.time_transformer_depth", 2),
    "band_layers": Setting("model.freq_transformer_depth", 2),
    "heads": Setting("model.heads", 8),
    "head_width": Setting("model.dim_head", 64),
    "n_fft": Setting("model.stft_n_fft", 2048),
    "hop": Setting("model.stft_hop_length", 512),
    "window_length": Setting("model.stft_win_length", 2048),
    "stft_normalized": Setting("model.stft_normalized", False),
    "mask_expansion": Setting("model.mlp_expansion_factor", 4, newer=True),
    "zero_dc": Setting("model.zero_dc", True, newer=True),
    "skip_connections": Setting("model.skip_connection", False, newer=True),
    "loss_windows": Setting("model.multi_stft_resolutions_window_sizes", [4096, 2048, 1024, 512, 256]),
    "loss_hop": Setting("model.multi_stft_hop_size", 147),
    "loss_weight": Setting("model.multi_stft_resolution_loss_weight", 1.0),
    "loss_normalized": Setting("model.multi_stft_normalized", False),
}
SETTINGS = {
    "bs-roformer": _BAND_SPLIT
    | {
        "band_sizes": Setting("model.freqs_per_bands", PUBLISHED_BANDS),
        "mask_layers": Setting("model.mask_estimator_depth", 2),
        "attention_dropout": Setting("model.attn_dropout", 0.0),
        "feed_forward_dropout": Setting("model.ff_dropout", 0.0),
    },
    "mel-band-roformer": _BAND_SPLIT
    | {
        "mel_bands": Setting("model.num_bands", 60),
        "mel_sample_rate": Setting("model.sample_rate", 44_100),
        "mask_layers": Setting("model.mask_estimator_depth", 1),  # which here counts the hidden layers
        "attention_dropout": Setting("model.attn_dropout", 0.1),
        "feed_forward_dropout": Setting("model.ff_dropout", 0.1),
    },
    "mdx23c": {
        "n_fft": Setting("audio.n_fft"),
        "hop": Setting("audio.hop_length"),
        "bins": Setting("audio.dim_f"),
        "depth": Setting("model.num_scales"),
        "width": Setting("model.num_channels"),
        "growth": Setting("model.growth"),
        "layers": Setting("model.num_blocks_per_scale"),
        "scale": Setting("model.scale"),
        "subbands": Setting("model.num_subbands"),
        "tdf_bottleneck": Setting("model.bottleneck_factor"),
        "norm": Setting("model.norm"),
        "activation": Setting("model.act"),
        "loss_quantile": Setting("training.q", 0.95),
    },
    "scnet": {
        "widths": Setting("model.dims", [4, 32, 64, 128]),  # which here starts with the input's planes
        "depth": Setting("model.num_dplayer", 6),
        "lstm_expansion": Setting("model.expand", 1),
        "n_fft": Setting("model.nfft", 4096),
        "hop": Setting("model.hop_size", 1024),
        "window_length": Setting("model.win_size", 4096),
        "stft_normalized": Setting("model.normalized", True),
        "band_shares": Setting("model.band_SR", [0.175, 0.392, 0.433]),
        "band_strides": Setting("model.band_stride", [1, 4, 16]),
        "band_kernels": Setting("model.band_kernel", [3, 4, 16]),
        "conv_layers": Setting("model.conv_depths", [3, 2, 1]),
        "conv_bottleneck": Setting("model.compress", 4),
        "conv_kernel": Setting("model.conv_kernel", 3),
        "loss_quantile": Setting("training.q", 0.95),
    },
}
ROFORMERS = ("bs-roformer", "mel-band-roformer")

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

# What MSST's trainer reads beside a family's recipe, at the values of its published files.
TRAINING_DEFAULTS = {
    "num_epochs": 1000,
    "num_steps": 1000,
    "gradient_accumulation_steps": 1,
    "grad_clip": 0,
    "patience": 2,
    "reduce_factor": 0.95,
    "q": 0.95,
    "coarse_loss_clip": True,
    "use_amp": True,
}

VOCALS_NAMES = {"vocals", "vocal", "voice", "vox"}
INSTRUMENTAL_NAMES = {"instrumental", "instrument", "instruments", "instrum", "inst", "no_vocals", "novocals"}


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


def _signature(family: str, config: _Config) -> Signature:
    model = config.model
    stems = _stems(config.training)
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
    # Only a stem for all that is left shows that the stems make up the mixture.
    has_rest = len(stems) > 1 and OTHER in stems and ACCOMPANIMENT not in stems
    return Signature(
        sample_rate=config.audio.sample_rate or model.sample_rate,
        channels=channels,
        stems=stems,
        complete=has_rest or set(stems) == {VOCALS, ACCOMPANIMENT},
    )


def _stems(training: _Training) -> list[str]:
    """Our names for the network's outputs. They become file names, so they keep to letters and digits."""

    def ours(name: str) -> str:
        name = re.sub(r"[\W_]+", "_", name.lower()).strip("_")
        return VOCALS if name in VOCALS_NAMES else ACCOMPANIMENT if name in INSTRUMENTAL_NAMES else name

    outputs = [training.target_instrument] if training.target_instrument else training.instruments
    stems = [ours(name) for name in outputs]
    if {ours(name) for name in training.instruments} == {VOCALS, OTHER}:
        stems = [ACCOMPANIMENT if stem == OTHER else stem for stem in stems]
    if not all(stems) or len(set(stems)) < len(stems):
        raise UserError(f"Its stems {outputs} need names that differ in their letters or digits.")
    return stems


def config_of(model: MSSTModel[Any]) -> Document:
    """The YAML under which MSST builds this model's network and separates with it."""
    signature = model.signature
    stft = model.stft
    recipe = presets()[model.family].train
    instruments, target = _instruments(signature.stems)
    frames = model.chunk_samples // stft.hop + 1  # UVR and audio-separator take their chunk from this
    document: Document = {
        "audio": {
            "chunk_size": model.training_samples,
            "sample_rate": signature.sample_rate,
            "num_channels": signature.channels,
            "n_fft": stft.n_fft,
            "hop_length": stft.hop,
            "dim_f": stft.n_fft // 2,
            "dim_t": frames,
            "min_mean_abs": 0.0,
        },
        "model": {},
        "training": {
            "model_type": model.family.replace("-", "_"),
            "instruments": instruments,
            "target_instrument": target,
            **TRAINING_DEFAULTS,
            "optimizer": recipe["optimizer"],
            "lr": recipe["learning_rate"],
            "batch_size": recipe["batch_size"],
        },
        "inference": {
            "chunk_size": model.chunk_samples,
            "dim_t": frames,
            "num_overlap": model.config.overlaps,
            "normalize": model.config.standardize,
            "batch_size": 1,
        },
    }
    values = _msst_values(model)
    for ours, setting in SETTINGS[model.family].items():
        part, key = setting.path.split(".")
        if values[ours] is not None and not (setting.newer and values[ours] == setting.default):
            document[part][key] = values[ours]
    if model.family in ROFORMERS:
        document["model"] |= {"stereo": signature.channels == 2, "num_stems": len(signature.stems)}
    if model.family == "mel-band-roformer" and (
        model.chunk_samples % stft.hop or model.training_samples % stft.hop
    ):
        document["model"]["match_input_audio_length"] = True
    if model.family == "scnet":
        sources = [target] if target else list(instruments)
        document["model"] |= {"sources": sources, "audio_channels": signature.channels}
    return document


def _msst_values(model: Any) -> dict[str, Any]:
    """The model's settings as MSST counts and spells them, with none left to a default of ours."""
    config = model.config
    stft = model.stft
    values = config.model_dump() | {"n_fft": stft.n_fft, "hop": stft.hop}
    values["window_length"] = values.get("window_length") or stft.n_fft
    if model.family in ROFORMERS:  # whose constructors check that their sequences are tuples
        values["loss_windows"] = tuple(config.loss_windows)
        values["band_sizes"] = tuple(map(len, model.band_ranges()))
    if model.family == "mel-band-roformer":
        values["mask_layers"] -= 1
        values["mel_sample_rate"] = round(config.mel_sample_rate or model.signature.sample_rate)
    if model.family == "scnet":
        values["widths"] = [model.planes, *config.widths]
    if model.family == "mdx23c":
        values["bins"] = len(model.bins)
        values["norm"] = f"{config.norm.title()}Norm{config.groups if config.norm == 'group' else ''}"
        values["activation"] += str(config.elu_alpha) if config.activation == "elu" else ""
    return values


def _instruments(stems: list[str]) -> tuple[list[str], str | None]:
    """MSST's `instruments` and `target_instrument`. Beside vocals alone, its `other` is the accompaniment."""
    if set(stems) <= {VOCALS, ACCOMPANIMENT}:
        names = [OTHER if stem == ACCOMPANIMENT else stem for stem in stems]
        return (names, None) if len(names) > 1 else ([VOCALS, OTHER], names[0])
    if len(stems) == 1:
        return [stems[0], "rest" if stems == [OTHER] else OTHER], stems[0]
    # The `other` of four stems must not be read back as the accompaniment.
    renames = {OTHER: "other_instruments"} if set(stems) == {VOCALS, OTHER} else {}
    return [renames.get(stem, stem) for stem in stems], None


class _Representer(SafeRepresenter):
    def ignore_aliases(self, data: Any) -> bool:
        return True


_Representer.add_representer(
    tuple, lambda representer, items: representer.represent_sequence(TUPLE_TAG, items)
)


def write_config(document: Mapping[str, Any], path: Path) -> None:
    yaml = YAML(typ="safe", pure=True)
    yaml.Representer = _Representer
    yaml.default_flow_style = False
    yaml.version = (1, 1)  # MSST's parser reads this one, in which 1e-05 is text and 1.0e-05 a number
    yaml.dump(document, path)
