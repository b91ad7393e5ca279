"""The user-facing separator: any audio in, stems of the same rate, channels and length out."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from svs.audio import Samples
from svs.audio.convert import fit_channels, fit_length, resample
from svs.audio.limits import MAX_CHANNELS, check_layout
from svs.data.stems import ACCOMPANIMENT, VOCALS, with_accompaniment
from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.separation.backends.selection import pick_backend
from svs.separation.chunking import Segments, Stems, in_segments, shift_averaged
from svs.separation.device import pick_device
from svs.separation.stem_selection import partition, remainder
from svs.separation.wiener import wiener
from svs.settings.schema import SeparateSettings
from svs.workspace import Workspace

MAX_SHIFT_SECONDS = 0.5


class NonFiniteOutputError(UserError):
    """The model gave NaN or infinity for finite audio."""


class Separator:
    """What `svs.load` returns: it splits audio of any length, rate and number of channels into stems.

    It converts the audio to the model's format and back, and runs the model on overlapping chunks.

    Attributes:
        stems: The names of the stems that it gives. With `vocals` there is always an `accompaniment`.
        model: The `SeparationModel`, with its `signature` and `provenance`.
    """

    def __init__(
        self,
        model: SeparationModel[Any],
        settings: SeparateSettings | None = None,
        device: str = "auto",
        workspace: Workspace | None = None,
    ) -> None:
        """With a `workspace`, compiled graphs are cached there."""
        self.settings = settings or SeparateSettings()
        self.device = pick_device(device)
        self.model = model.to(self.device).eval()
        cache = workspace.root / "cache" / "compiled" if workspace else None
        self.backend = pick_backend(self.model, self.settings, self.device, cache)

    @property
    def stems(self) -> tuple[str, ...]:
        """The names that `separate` returns."""
        return with_accompaniment(self.model.signature.stems)

    def separate(self, audio: ArrayLike, rate: int) -> dict[str, Samples]:
        """Split audio into stems.

        Args:
            audio: Floats with full scale at 1, as `(samples,)` or `(channels, samples)`. An array with more
                than 32 rows is taken as `(samples, channels)`, which is what soundfile reads.
            rate: Its sample rate, from 4,000 to 384,000 Hz.

        Returns:
            Each of `stems` by name, as float32 with the shape and the rate of `audio`.

        Raises:
            UserError: The audio is empty, is not floats, has another shape, or holds NaN or infinity.

        Example:
            stems = separator.separate(np.zeros((2, 44_100)), 44_100)
            stems["vocals"].shape  # (2, 44100)
        """
        given = _checked(audio, rate)
        transposed = given.ndim == 2 and len(given) > MAX_CHANNELS
        mixture = np.atleast_2d(given.T if transposed else given)
        stems, end = {name: np.empty(mixture.shape, np.float32) for name in self.stems}, 0
        for piece, estimates in self.stream([mixture], rate):
            start, end = end, end + piece.shape[-1]
            for name, estimate in estimates.items():
                stems[name][:, start:end] = estimate
        return {name: stem.T if transposed else stem.reshape(given.shape) for name, stem in stems.items()}

    def stream(self, blocks: Iterable[Samples], rate: int) -> Iterator[tuple[Samples, Stems]]:
        """`separate` for audio that comes in `(channels, samples)` blocks: pieces of it, with their stems."""
        settings, model_rate = self.settings, self.model.signature.sample_rate
        plan = Segments.of_chunks(
            self.model.chunk_samples, settings.overlap, settings.batch_size, model_rate, int(rate)
        )
        return in_segments(lambda segment: self._separate(segment, rate), blocks, plan)

    def _separate(self, mixture: Samples, rate: int) -> dict[str, Samples]:
        signature = self.model.signature
        # Channels go through in groups of the model's own, so a mono model keeps a stereo image.
        groups = np.split(mixture, _group_starts(len(mixture), signature.channels))
        estimates = np.concatenate([self._estimate(group, rate) for group in groups], axis=1)
        if not np.isfinite(estimates).all():
            raise NonFiniteOutputError("The model gave samples that are not numbers. Use another model.")
        stems = dict(zip(signature.stems, estimates, strict=True))
        *taken, last = partition(signature)
        if self.settings.add_up and last in stems:
            stems[last] = remainder(mixture, stems, taken)
        if self.stems != tuple(stems):
            others = [stem for name, stem in stems.items() if name != VOCALS]
            summed = signature.complete and others
            stems[ACCOMPANIMENT] = np.sum(others, axis=0) if summed else mixture - stems[VOCALS]
        return stems

    def _estimate(self, mixture: Samples, rate: int) -> Samples:
        """`(channels, samples)` to `(stems, channels, samples)`, by way of the model's rate and channels."""
        signature, settings = self.model.signature, self.settings
        fitted = torch.from_numpy(
            resample(fit_channels(mixture, signature.channels), rate, signature.sample_rate)
        )
        with torch.inference_mode():
            reach = round(MAX_SHIFT_SECONDS * signature.sample_rate)
            estimates = shift_averaged(self._run, fitted, self.model.chunk_samples, reach, settings)
            if iterations := self.model.config.wiener_iterations:
                estimates = wiener(estimates, fitted, signature.sample_rate, iterations, signature.complete)
        restored = resample(estimates.numpy(), signature.sample_rate, rate)
        return fit_channels(fit_length(restored, mixture.shape[-1]), len(mixture))

    def _run(self, chunks: torch.Tensor) -> torch.Tensor:
        silent = ~chunks.flatten(1).any(1)  # a network's biases would turn silence into a hum
        return self.backend(chunks).masked_fill(silent.view(-1, 1, 1, 1), 0)


def _group_starts(channels: int, size: int) -> list[int]:
    """In 5.1 and 7.1, the centre, where the voice is, and the subwoofer are no stereo pair."""
    starts = range(size, channels, size)
    return sorted([*starts, 3]) if size == 2 and channels in (6, 8) else list(starts)


def _checked(audio: ArrayLike, rate: int) -> Samples:
    samples = np.asarray(audio)
    if not np.issubdtype(samples.dtype, np.floating):
        raise UserError(f"The audio is {samples.dtype}. Convert it to floats, with full scale at 1.")
    if samples.ndim not in (1, 2) or (samples.ndim == 2 and min(samples.shape) > MAX_CHANNELS):
        raise UserError(f"The audio has shape {samples.shape}. Give (samples,) or (channels, samples).")
    if samples.size == 0:
        raise UserError("The audio has no samples. Give at least one.")
    check_layout("The audio", rate, 1)
    if not np.isfinite(samples).all():
        raise UserError("The audio holds NaN or infinity. Replace those samples first.")
    return np.require(samples, np.float32, ["C", "W"])
