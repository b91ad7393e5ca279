"""The user-facing separator: any audio in, stems of the same rate, channels and length out."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from svs.audio import Samples
from svs.audio.convert import fit_channels, fit_length, resample
from svs.audio.limits import MAX_CHANNELS, check_layout
from svs.data.stems import ACCOMPANIMENT, VOCALS, separated_stems
from svs.errors import UserError
from svs.models.base import Chunking, SeparationModel
from svs.separation.backends.selection import pick_backend
from svs.separation.chunking import (
    Segments,
    Stems,
    channel_groups,
    delays,
    hop_of,
    in_segments,
    shift_averaged,
)
from svs.separation.device import pick_device
from svs.separation.msst_chunking import Grid, in_msst_chunks
from svs.separation.stem_selection import StemSelection, partition, remainder
from svs.separation.wiener import wiener
from svs.settings.schema import SeparateSettings
from svs.workspace import Workspace

MAX_SHIFT_SECONDS = 0.5
CPU_BATCH_SAMPLES = 2**18  # a larger batch of MSST's chunks costs PyTorch memory, and gains it no time


class NonFiniteOutputError(UserError):
    """The model gave NaN or infinity for finite audio."""


class Separator:
    """What `svs.load` returns: it splits audio of any length, rate and number of channels into stems.

    It converts the audio to the model's format and back, and runs the model on overlapping chunks.

    Attributes:
        stems: The names of the stems that it gives. With `vocals` there is always an `accompaniment`,
            and a model of the accompaniment alone also gives `vocals`.
        model: The `SeparationModel`, with its `signature` and `provenance`.
    """

    def __init__(
        self,
        model: SeparationModel[Any],
        settings: SeparateSettings | None = None,
        device: str = "auto",
        workspace: Workspace | None = None,
        overlap: float | None = None,
    ) -> None:
        """With a `workspace`, compiled graphs are cached there.

        A model with MSST's chunking keeps its own overlap while `settings.overlap` has its default.
        `overlap` replaces both, whatever its value.
        """
        self.settings = settings or SeparateSettings()
        if overlap is not None:
            self.settings = self.settings.model_copy(update={"overlap": overlap})
        self.chunking = model.chunking
        if self.chunking and (overlap is not None or self.settings.overlap != SeparateSettings().overlap):
            self.chunking = _with_overlap(self.chunking, model.chunk_samples, self.settings.overlap)
        self.device = pick_device(device)
        self.model = model.to(self.device).eval()
        cache = workspace.root / "cache" / "compiled" if workspace else None
        self.backend = pick_backend(self.model, self.settings, self.device, cache)

    @property
    def stems(self) -> tuple[str, ...]:
        """The names that `separate` returns."""
        return separated_stems(self.model.signature.stems)

    @property
    def default_selection(self) -> StemSelection:
        """The stems that a command or the server gives when none is named."""
        signature = self.model.signature
        # A model of the accompaniment with svs's own chunking calls the vocals `rest`.
        if self.chunking and signature.stems == [ACCOMPANIMENT]:
            return StemSelection.of(signature, *self.stems)
        return StemSelection.whole(signature)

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
        stems = {name: np.empty(mixture.shape, np.float32) for name in self.stems}
        end = 0
        for piece, estimates in self.stream([mixture], rate):
            start = end
            end = end + piece.shape[-1]
            for name, estimate in estimates.items():
                stems[name][:, start:end] = estimate
        return {name: stem.T if transposed else stem.reshape(given.shape) for name, stem in stems.items()}

    def stream(self, blocks: Iterable[Samples], rate: int) -> Iterator[tuple[Samples, Stems]]:
        """`separate` for audio that comes in `(channels, samples)` blocks: pieces of it, with their stems."""
        settings = self.settings
        model_rate = self.model.signature.sample_rate
        if self.chunking:
            return self._stream_as_msst(blocks, int(rate), self.chunking)
        plan = Segments.of_chunks(
            self.model.chunk_samples, settings.overlap, settings.batch_size, model_rate, int(rate)
        )
        return in_segments(lambda segment: self._separate(segment, rate), blocks, plan)

    def _stream_as_msst(
        self, blocks: Iterable[Samples], rate: int, chunking: Chunking
    ) -> Iterator[tuple[Samples, Stems]]:
        signature = self.model.signature
        settings = self.settings
        shifts = delays(settings.shifts, round(MAX_SHIFT_SECONDS * signature.sample_rate))
        chunk = self.model.chunk_samples
        batch_size = settings.batch_size
        if self.device.type == "cpu" and self.backend.name != "openvino":
            batch_size = min(batch_size, max(CPU_BATCH_SAMPLES // chunk, 1))
        grid = Grid(chunk, chunking, batch_size, shifts)
        for mixture, estimates in in_msst_chunks(self._run_as_msst, blocks, rate, grid, signature):
            yield mixture, self._named_stems(mixture, estimates)

    def _run_as_msst(self, chunks: Samples) -> Samples:
        signature = self.model.signature
        batch = torch.from_numpy(chunks)
        with torch.inference_mode():
            estimates = self.backend(batch)
            iterations = self.model.config.wiener_iterations
            if iterations:
                for stems, chunk in zip(estimates, batch, strict=True):
                    stems.copy_(wiener(stems, chunk, signature.sample_rate, iterations, signature.complete))
        return estimates.numpy()

    def _separate(self, mixture: Samples, rate: int) -> Stems:
        groups = channel_groups(len(mixture), self.model.signature.channels)
        estimates = np.concatenate([self._estimate(mixture[group], rate) for group in groups], axis=1)
        return self._named_stems(mixture, estimates)

    def _named_stems(self, mixture: Samples, estimates: Samples) -> Stems:
        """The network's `(stems, channels, samples)` by name, with the stems that are derived from them."""
        signature = self.model.signature
        if not np.isfinite(estimates).all():
            raise NonFiniteOutputError("The model gave samples that are not numbers. Use another model.")
        stems = dict(zip(signature.stems, estimates, strict=True))
        *taken, last = partition(signature)
        if self.settings.add_up and last in stems and not self.chunking:
            stems[last] = remainder(mixture, stems, taken)
        if signature.stems == [ACCOMPANIMENT]:
            return {VOCALS: mixture - stems[ACCOMPANIMENT], **stems}
        if self.stems != tuple(stems):
            others = [stem for name, stem in stems.items() if name != VOCALS]
            summed = signature.complete and others
            stems[ACCOMPANIMENT] = np.sum(others, axis=0) if summed else mixture - stems[VOCALS]
        return stems

    def _estimate(self, mixture: Samples, rate: int) -> Samples:
        """`(channels, samples)` to `(stems, channels, samples)`, by way of the model's rate and channels."""
        signature = self.model.signature
        settings = self.settings
        fitted = torch.from_numpy(
            resample(fit_channels(mixture, signature.channels), rate, signature.sample_rate)
        )
        with torch.inference_mode():
            reach = round(MAX_SHIFT_SECONDS * signature.sample_rate)
            estimates = shift_averaged(self._run, fitted, self.model.chunk_samples, reach, settings)
            iterations = self.model.config.wiener_iterations
            if iterations:
                estimates = wiener(estimates, fitted, signature.sample_rate, iterations, signature.complete)
        restored = resample(estimates.numpy(), signature.sample_rate, rate)
        return fit_channels(fit_length(restored, mixture.shape[-1]), len(mixture))

    def _run(self, chunks: torch.Tensor) -> torch.Tensor:
        silent = ~chunks.flatten(1).any(1)  # a network's biases would turn silence into a hum
        return self.backend(chunks).masked_fill(silent.view(-1, 1, 1, 1), 0)


def _with_overlap(chunking: Chunking, chunk: int, overlap: float) -> Chunking:
    """The fades are kept within the overlap, where they would otherwise leave a sample with no weight."""
    step = hop_of(chunk, overlap)
    return replace(chunking, step=step, fade=min(chunking.fade, chunk - step))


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
