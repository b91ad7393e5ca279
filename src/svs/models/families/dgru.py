"""Dilated convolutions with dilated GRUs (Liu and Yang, IJCAI 2019): a stack of D2 blocks over time.

Chosen where the paper is silent or unclear:
- The input has 2049 features, so each channel goes through the network alone.
- A GRU's two directions have half the width each, and are joined.
- Negative outputs are taken as silence. Leaky ReLUs have slope 0.01.
- The baseline's convolutions are not grouped, since it has no GRU to mix the groups.
- Adam runs at its usual 0.001, the Wiener filter makes one pass, and the validation loss is the mean
  squared error of the waveforms.

The mask output and the level normalisation are additions; the paper's presets leave them off.
"""

import copy
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, PositiveInt, model_validator
from torch import Tensor, nn
from torch.nn.utils.parametrizations import weight_norm
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

from svs.errors import UserError
from svs.models.base import Preset, Published, SeparationModel, Signature, quick_recipe
from svs.models.checkpointing import CheckpointedBlock, CheckpointedSequential
from svs.models.recurrent import GRU
from svs.models.spectral import Seconds, SpectralConfig, with_phase

Block = Literal["dgru-dgconv", "dense", "residual", "dgconv-dgru", "conv-dgconv", "dgconv"]

MAX_LOG_MAGNITUDE = 20.0  # far above any audio's; it keeps the exponential finite


class DGRUConfig(SpectralConfig):
    """The defaults are a small network that learns quickly; the paper's are in the presets."""

    # or an ablation of the paper's: dense, residual, dgconv-dgru, conv-dgconv, dgconv
    block: Block = "dgru-dgconv"
    # blocks; `svs models truncate` removes a trained model's last ones
    depth: Annotated[int, Field(ge=0, le=12)] = 2
    width: Annotated[int, Field(ge=2, multiple_of=2)] = 256  # channels
    groups: PositiveInt = 4  # of the blocks' convolutions
    gru_dilation: PositiveInt | list[PositiveInt] = 2  # a list has one per block
    output: Literal["direct", "mask"] = "mask"  # or direct, log(1 + magnitude) itself
    seconds: Seconds = 0.496  # of a chunk

    @model_validator(mode="after")
    def _is_buildable(self) -> Self:
        if self.width % self.groups:
            raise ValueError(f"width {self.width} does not divide into {self.groups} groups: change either")
        if len(self.gru_dilations) != self.depth:
            raise ValueError(f"depth {self.depth} takes one gru_dilation, or a list of {self.depth}")
        return self

    @property
    def gru_dilations(self) -> list[int]:
        return self.gru_dilation if isinstance(self.gru_dilation, list) else [self.gru_dilation] * self.depth


class DilatedGRU(nn.Module):
    """A bidirectional GRU whose state comes from `dilation` frames away. It keeps `(batch, width, frames)`.

    Frames that are a multiple of `dilation` apart form a sequence of their own; all run as one batch.
    """

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.gru = GRU(width, width // 2, bidirectional=True)

    def forward(self, x: Tensor) -> Tensor:
        batch, width, frames = x.shape
        phases = min(self.dilation, frames)
        steps = (
            nn.functional.pad(x, (0, -frames % phases)).permute(2, 0, 1).reshape(-1, phases * batch, width)
        )
        longer = frames % phases * batch  # the others end in padding, where going backwards must not start
        is_traced = torch.jit.is_tracing() or torch.compiler.is_exporting() or type(x) is not Tensor
        if longer and not is_traced:
            lengths = [len(range(phase, frames, phases)) for phase in range(phases) for _ in range(batch)]
            states, _ = pad_packed_sequence(self.gru(pack_padded_sequence(steps, lengths))[0])
        elif longer:  # OpenVINO, ONNX and fake tensors have no packed sequences
            shorter = nn.functional.pad(self.gru(steps[:-1, longer:])[0], (0, 0, 0, 0, 0, 1))
            states = torch.cat([self.gru(steps[:, :longer])[0], shorter], dim=1)
        else:
            states, _ = self.gru(steps)
        return states.reshape(-1, batch, width)[:frames].permute(1, 2, 0)


def _conv(channels: int, width: int, kernel: int = 3, dilation: int = 1, groups: int = 1) -> nn.Sequential:
    conv = nn.Conv1d(channels, width, kernel, 1, dilation * (kernel // 2), dilation, groups)
    return CheckpointedSequential(weight_norm(conv), nn.LeakyReLU())


class D2Block(CheckpointedBlock):
    """Two layers and their skip connections, as in each row of the paper's Table 4."""

    def __init__(self, kind: Block, width: int, conv: nn.Module, gru_dilation: int) -> None:
        super().__init__()
        self.kind = kind
        mixer = _conv(width, width, 1) if kind == "conv-dgconv" else DilatedGRU(width, gru_dilation)
        layers: list[nn.Module] = [conv, mixer] if kind == "dgconv-dgru" else [mixer, conv]
        self.first, self.second = layers

    def compute(self, x: Tensor) -> Tensor:
        y = self.first(x)
        if self.kind in ("dense", "residual"):
            y = x + y
        y = y + self.second(y)
        return y if self.kind == "residual" else x + y


def _paper(sdr: float, **changes: Any) -> Preset:
    model = {"depth": 3, "width": 2048, "groups": 32, "output": "direct", "wiener_iterations": 1}
    features = {"n_fft": 4096, "hop": 1024, "seconds": 20.0, "normalize": False}
    recipe = {
        "optimizer": "adam",
        "learning_rate": 0.001,
        "batch_size": 5,
        "valid_metric": "mse",
        "augment": {"remix": 1.0},
    }
    published = Published(sdr, "MUSDB18 test, mean of three runs, 20 s clips")
    return Preset(model | features | changes, recipe, published, {"stems": ["all"]})


class DGRU(SeparationModel[DGRUConfig]):
    family = "dgru"
    config_type = DGRUConfig
    compilable = ("first", "blocks", "last")
    gains_from_openvino = False  # it is all matrix products, on which PyTorch ties
    presets = {
        "dgru": _paper(6.76),
        "dgru-baseline": _paper(5.34, block="dgconv", groups=1),
        "dgru-small": Preset({}, quick_recipe(learning_rate=0.0007, batch_size=8)),
    }

    def __init__(self, config: DGRUConfig, signature: Signature) -> None:
        super().__init__(config, signature)
        self.stft = config.stft(signature.sample_rate)
        bins = self.stft.n_fft // 2 + 1
        width = config.width
        self.first = _conv(bins, width)
        self.blocks = nn.Sequential()
        for index, gru_dilation in enumerate(config.gru_dilations):
            conv = _conv(width, width, dilation=2 ** (index + 1), groups=config.groups)
            plain = config.block == "dgconv"
            self.blocks.append(conv if plain else D2Block(config.block, width, conv, gru_dilation))
        self.last = _conv(width, len(signature.stems) * bins)
        if config.output == "mask":
            self.last[-1] = nn.Sigmoid()

    @property
    def chunk_samples(self) -> int:
        return round(self.config.seconds * self.signature.sample_rate)

    def forward(self, mixture: Tensor) -> Tensor:
        spectrum = self.stft(mixture)
        level = self.config.level(mixture)[..., None]
        magnitudes = self._estimate(spectrum.abs() / level).clamp(0.0, MAX_LOG_MAGNITUDE).expm1()
        return self.stft.inverse(with_phase(magnitudes * level[:, None], spectrum), mixture.shape[-1])

    def native_loss(self, mixture: Tensor, targets: Tensor) -> Tensor:
        """Mean squared error of log(1 + magnitude)."""
        level = self.config.level(mixture)
        target = self.stft(targets / level[:, None]).abs().log1p()
        return nn.functional.mse_loss(self._estimate(self.stft(mixture / level).abs()), target)

    def keep_blocks(self, count: int) -> Self:
        """The paper's ablation: each block adds to its input, so the later ones can be left out."""
        depth = self.config.depth
        if self.config.block == "dgconv":
            raise UserError("Blocks without skip connections cannot be left out. Give a model of D2 blocks.")
        if not 0 <= count < depth:
            raise UserError(
                f"The model has {depth} blocks, so it cannot be cut to {count}. Keep fewer than that."
            )
        shorter = copy.deepcopy(self)
        del shorter.blocks[count:]
        changes = {"depth": count, "gru_dilation": self.config.gru_dilations[:count]}
        shorter.config = self.config.model_copy(update=changes)
        return shorter

    def _estimate(self, magnitude: Tensor) -> Tensor:
        """Magnitudes `(batch, channels, bins, frames)` to each stem's log(1 + magnitude), `stems` second."""
        output = self.last(self.blocks(self.first(magnitude.log1p().flatten(0, 1)))).float()
        output = output.reshape(*magnitude.shape[:2], -1, *magnitude.shape[2:]).transpose(1, 2)
        return (output * magnitude[:, None]).log1p() if self.config.output == "mask" else output
