"""Where each of a family's settings stands in MSST's YAML."""

from typing import Any, NamedTuple

from svs.models.families.bs_roformer import PUBLISHED_BANDS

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
