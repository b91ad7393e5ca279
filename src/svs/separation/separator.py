"""The user-facing separator: any audio in, stems of the same rate, channels and length out."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from svs.audio import Samples
from svs.audio.limits import MAX_CHANNELS, check_layout
from svs.data.derived_stems import derive_stems
from svs.data.stems import ACCOMPANIMENT, VOCALS, parts_of, separated_stems
from svs.errors import UserError
from svs.models.base import Chunking, SeparationModel
from svs.models.combined import Chain, Combined, members_of
from svs.separation.backends.halves import in_halves
from svs.separation.backends.selection import Backend, pick_backend
from svs.separation.chunking import DemucsGrid, Grid, MSSTGrid, WholeSongGrid, hop_of
from svs.separation.combining import stream_combined
from svs.separation.device import pick_device
from svs.separation.stem_selection import StemSelection, partition, remainder
from svs.separation.streaming import Passes, stream_song
from svs.separation.wiener import WienerFilter
from svs.settings.schema import SeparateSettings
from svs.workspace import Workspace

Stems = dict[str, Samples]

GOLDEN_RATIO = (1 + 5**0.5) / 2
MAX_SHIFT_SECONDS = 0.5
CPU_BATCH_SAMPLES = 200_000  # the activations of a larger batch leave the cache, which slows PyTorch down


class NonFiniteOutputError(UserError):
    """The model gave NaN or infinity for finite audio."""


class Separator:
    """What `svs.load` returns: it splits audio of any length, rate and number of channels into stems.

    It converts the audio to the model's format and back, and runs the model on overlapping chunks.

    Attributes:
        stems: The names of the stems that it gives. With `vocals` there is always an `accompaniment`,
            and a model of the accompaniment alone also gives `vocals`. With `lead_vocals` there is
            `karaoke`, which is the band and the backing vocals.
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

        A model with another tool's chunking keeps its own overlap while `settings.overlap` has its default.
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
        self.members = [Separator(each, settings, device, workspace, overlap) for each in members_of(model)]
        if not self.members:
            self.backend = pick_backend(self.model, self.settings, self.device, cache)

    @property
    def backends(self) -> list[Backend]:
        """One for each network. An ensemble or a chain has no `backend` of its own."""
        return [backend for member in self.members for backend in member.backends] or [self.backend]

    @property
    def reads_ahead(self) -> bool:
        """Whether `stream` reads the whole song before it gives anything."""
        is_standardized = bool(self.chunking and self.chunking.standardize)
        return is_standardized or any(member.reads_ahead for member in self.members)

    @property
    def adds_up(self) -> bool:
        """Whether the last stem is what the others leave. Another tool's model keeps its own estimate."""
        if self.members and not isinstance(self.model, Chain):
            return any(member.adds_up for member in self.members)
        return self.settings.add_up and not self.chunking

    @property
    def stems(self) -> tuple[str, ...]:
        """The names that `separate` returns."""
        return separated_stems(self.model.signature.stems)

    @property
    def default_selection(self) -> StemSelection:
        """The stems that a command or the server gives when none is named."""
        signature = self.model.signature
        # A model of the accompaniment with svs's own chunking calls the vocals `rest`.
        if (self.chunking or self.members) and signature.stems == [ACCOMPANIMENT]:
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
            end += piece.shape[-1]
            for name, estimate in estimates.items():
                stems[name][:, start:end] = estimate
        return {name: stem.T if transposed else stem.reshape(given.shape) for name, stem in stems.items()}

    def stream(self, blocks: Iterable[Samples], rate: int) -> Iterator[tuple[Samples, Stems]]:
        """`separate` for audio that comes in `(channels, samples)` blocks: pieces of it, with their stems."""
        if isinstance(self.model, Combined):
            pieces = stream_combined(self.model, self.members, blocks, int(rate))
        else:
            passes = self._makers_passes(self.chunking) if self.chunking else self._own_passes()
            pieces = stream_song(passes, blocks, int(rate))
        for mixture, estimates in pieces:
            yield mixture, self._named_stems(mixture, estimates)

    def _own_passes(self) -> Passes:
        model = self.model
        reach = self._max_shift()
        return Passes(
            self._run_keeping_silence,
            model.signature,
            Grid(model.chunk_samples, hop_of(model.chunk_samples, self.settings.overlap)),
            self._batch_size(),
            silences=[(0, 0), *((delay, reach - delay) for delay in self._delays()[1:])],
            wiener_iterations=model.config.wiener_iterations,
        )

    def _makers_passes(self, chunking: Chunking) -> Passes:
        if chunking.style == "whole":
            return self._whole_song_passes(chunking.step)
        chunk = self.model.chunk_samples
        is_msst = chunking.style == "msst"
        return Passes(
            self._run_and_filter,
            self.model.signature,
            MSSTGrid(chunk, chunking.step, chunking.fade) if is_msst else DemucsGrid(chunk, chunking.step),
            self._batch_size(),
            silences=[(delay, 0) for delay in self._delays()],
            standardize=chunking.standardize,
        )

    def _whole_song_passes(self, longest: int) -> Passes:
        return Passes(
            self._run_whole_song,
            self.model.signature,
            WholeSongGrid(longest, hop_of(longest, self.settings.overlap)),
            batch_size=1,
            silences=[(delay, 0) for delay in self._delays()],
        )

    def _batch_size(self) -> int:
        if self.device.type != "cpu" or self.backend.name == "openvino":
            return self.settings.batch_size
        return min(self.settings.batch_size, max(CPU_BATCH_SAMPLES // self.model.chunk_samples, 1))

    def _max_shift(self) -> int:
        return round(MAX_SHIFT_SECONDS * self.model.signature.sample_rate)

    def _delays(self) -> list[int]:
        """One for each pass, in samples. Multiples of the golden ratio spread as evenly as random ones."""
        passes = max(self.settings.shifts, 1)
        return [int(index * GOLDEN_RATIO % 1 * self._max_shift()) for index in range(passes)]

    def _run(self, chunks: Samples) -> Samples:
        return in_halves(self._run_backend, chunks) if self._runs_in_halves else self._run_backend(chunks)

    @cached_property
    def _runs_in_halves(self) -> bool:
        """Another's network may keep state within a call, so that two threads cannot share it."""
        is_ours = all(type(each).__module__.startswith(("svs.", "torch.")) for each in self.model.modules())
        return is_ours and self.device.type == "cpu" and self.backend.name == "torch"

    def _run_backend(self, chunks: Samples) -> Samples:
        torch.get_num_threads()  # applies the limit to a new thread, whose first transform would ignore it
        with torch.inference_mode():
            return self.backend(torch.from_numpy(chunks)).numpy()

    def _run_whole_song(self, songs: Samples) -> Samples:
        torch.get_num_threads()  # as in `_run_backend`
        backend = replace(self.backend, network=self.model.separate_song)
        with torch.inference_mode():
            return backend(torch.from_numpy(songs)).numpy()

    def _run_keeping_silence(self, chunks: Samples) -> Samples:
        """A network's biases would turn silence into a hum."""
        return self._run_where_heard(chunks, lambda: 0)

    def _run_where_heard(self, chunks: Samples, of_silence: Callable[[], Samples | int]) -> Samples:
        """Chunks of digital silence get `of_silence`, and never reach the network."""
        heard = chunks.any(axis=(1, 2))
        if heard.all():
            return self._run(chunks)
        estimates = np.empty((len(chunks), len(self.model.signature.stems), *chunks.shape[1:]), np.float32)
        estimates[~heard] = of_silence()
        if heard.any():
            estimates[heard] = self._run(chunks[heard])
        return estimates

    @cached_property
    def _stems_of_silence(self) -> Samples:
        """`(1, stems, channels, chunk)`. Another tool keeps what its network makes of silence."""
        return self._run(np.zeros((1, self.model.signature.channels, self.model.chunk_samples), np.float32))

    def _run_and_filter(self, chunks: Samples) -> Samples:
        estimates = self._run_where_heard(chunks, lambda: self._stems_of_silence)
        iterations = self.model.config.wiener_iterations
        if iterations:
            for stems, chunk in zip(estimates, chunks, strict=True):
                stems[:] = WienerFilter(self.model.signature, iterations).push(chunk, stems, last=True)
        return estimates

    def _named_stems(self, mixture: Samples, estimates: Samples) -> Stems:
        """The network's `(stems, channels, samples)` by name, with the stems that are derived from them."""
        signature = self.model.signature
        if not np.isfinite(estimates).all():
            raise NonFiniteOutputError("The model gave samples that are not numbers. Use another model.")
        stems = dict(zip(signature.stems, estimates, strict=True))
        *taken, last = partition(signature)
        if self.adds_up and last in stems:
            stems[last] = remainder(mixture, stems, taken)
        if signature.stems == [ACCOMPANIMENT]:
            return {VOCALS: mixture - stems[ACCOMPANIMENT], **stems}
        instruments = parts_of(ACCOMPANIMENT, signature.stems) if signature.complete else []
        return derive_stems(self.stems, stems, mixture, instruments)


def _with_overlap(chunking: Chunking, chunk: int, overlap: float) -> Chunking:
    """The fades are kept within the overlap, where they would otherwise leave a sample with no weight."""
    if chunking.style == "whole":
        return chunking
    if chunking.style == "demucs":  # it rounds down
        return replace(chunking, step=max(int((1 - overlap) * chunk), 1))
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
