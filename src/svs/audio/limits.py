"""The limits on audio that svs accepts, and the errors for files that it rejects."""

from svs.errors import UserError

MAX_CHANNELS = 32
MIN_RATE = 4000
MAX_RATE = 384_000
MAX_SECONDS = 24 * 3600.0
MAX_SAMPLES_IN_MEMORY = 2**30  # over all channels: 4 GiB, or three hours of stereo at 48 kHz


class NotAudioError(UserError):
    """The file cannot be decoded."""


class UnknownFormatError(NotAudioError):
    def __init__(self, name: str) -> None:
        super().__init__(f"{name} is not audio in a format that svs reads. Export it as WAV or FLAC.")


class TruncatedError(NotAudioError):
    """The file is shorter than its header declares."""

    def __init__(self, name: str, sign: str) -> None:
        super().__init__(f"{name} is truncated or damaged: {sign}. Copy or export it again.")


class LimitError(UserError):
    """The audio is valid, but exceeds a limit."""


class TooLongError(LimitError):
    def __init__(self, name: str, max_seconds: float) -> None:
        limit = f"{max_seconds / 3600:.3g} hours" if max_seconds > 7200 else f"{max_seconds:.4g} seconds"
        super().__init__(f"{name} is longer than the limit of {limit}. Cut it into parts.")


def check_layout(name: str, rate: float, channels: int) -> None:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise LimitError(
            f"{name} has a sample rate of {rate} Hz. Resample it to between {MIN_RATE} and {MAX_RATE} Hz."
        )
    if channels > MAX_CHANNELS:
        raise LimitError(f"{name} has {channels} channels. Mix it down to at most {MAX_CHANNELS}.")
