"""From a model to the YAML under which MSST builds it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.representer import SafeRepresenter

from svs.data.stems import ACCOMPANIMENT, OTHER, VOCALS
from svs.models.exchange.msst_settings import ROFORMERS, SETTINGS, TUPLE_TAG, Document
from svs.models.factory import presets
from svs.models.msst_model import MSSTModel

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
            "other_fix": set(signature.stems) <= {VOCALS, ACCOMPANIMENT},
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
