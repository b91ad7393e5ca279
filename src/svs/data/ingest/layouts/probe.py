"""Asking the audio what the files' names leave open. A file that cannot be read gives no answer."""

from collections.abc import Iterable
from functools import cache, lru_cache
from pathlib import PurePosixPath

from svs.audio import Samples
from svs.audio.convert import delay, fit_length
from svs.audio.read import open_audio, read_audio
from svs.data.ingest import signal_checks
from svs.data.ingest.names.vocabulary import LOSSY
from svs.data.ingest.signal_checks import COPY_CORRELATION
from svs.data.ingest.sources.tree import Tree
from svs.data.stems import ACCOMPANIMENT, VOCALS
from svs.errors import UserError

SLACK_SECONDS = {False: 0.001, True: 0.1}  # between equal lengths, by whether an encoder has padded one
BAND_BASS_DB = -20  # the least share of a band's energy that lies below any voice
BASS_GAP_DB = 10  # by which that share must exceed the other stem's


class Probe:
    """Nothing is read until it is asked for, because a bucket's file must be downloaded for it."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._seconds = cache(self._read_seconds)
        self._signal = lru_cache(maxsize=4)(self._read_signal)

    def same_length(self, first: PurePosixPath, second: PurePosixPath) -> bool:
        slack = SLACK_SECONDS[first.suffix.lower() in LOSSY or second.suffix.lower() in LOSSY]
        return bool(self._seconds(first)) and abs(self._seconds(first) - self._seconds(second)) < slack

    def have_own_length(self, files: list[PurePosixPath], others: Iterable[PurePosixPath]) -> bool:
        """Whether `files` have one length and no other file has it, as the tracks of one export do."""
        if not files or not all(self.same_length(files[0], file) for file in files):
            return False
        return not any(self.same_length(files[0], other) for other in others)

    def holds(self, whole: PurePosixPath, part: PurePosixPath) -> bool:
        return self._rest(whole, part) is not None

    def stem_by_sound(self, file: PurePosixPath, other: PurePosixPath, is_mixture: bool) -> str | None:
        """Vocals or accompaniment, if that is clear beside the song's `other` stem or its mixture."""
        signals = [self._signal(file), self._rest(other, file) if is_mixture else self._signal(other)]
        shares = [signal_checks.bass_share_db(signal) for signal in signals if signal is not None]
        if len(shares) < 2 or max(shares) < BAND_BASS_DB or max(shares) - min(shares) < BASS_GAP_DB:
            return None
        return ACCOMPANIMENT if shares[0] > shares[1] else VOCALS

    def _rest(self, whole: PurePosixPath, part: PurePosixPath) -> Samples | None:
        """What `whole` holds beside `part`. None if it does not hold it, or is a mere copy."""
        mixed = self._signal(whole)
        own = self._signal(part)
        if mixed is None or own is None:
            return None
        own = fit_length(own, len(mixed))
        found = signal_checks.find_overlap(own, mixed)
        if not found or not found.second_holds_first or abs(found.correlation) > COPY_CORRELATION:
            return None
        return mixed - found.gain * delay(own, -found.lag)

    def _read_seconds(self, file: PurePosixPath) -> float:
        try:
            with self._tree.local(file) as path:
                header = open_audio(path).header
        except UserError:
            return 0
        return header.frames / header.rate

    def _read_signal(self, file: PurePosixPath) -> Samples | None:
        try:
            with self._tree.local(file) as path:
                signal = signal_checks.analysis_signal(*read_audio(path))
        except UserError:
            return None
        return None if signal_checks.is_silent(signal) else signal
