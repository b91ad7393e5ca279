"""Excerpts to look at and to listen to, encoded so that a page can hold them."""

import base64
import io
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import av
import numpy as np
from PIL import Image

from svs.audio import Samples
from svs.audio.convert import fit_channels, fit_length, resample
from svs.data.corpus import Corpus, Song
from svs.evaluation.estimates import Files, read_estimates
from svs.evaluation.metrics.sdr import windowed
from svs.evaluation.metrics.spectra import sine_window, spectra
from svs.resources import usable_cores
from svs.settings import StrictModel

SECONDS = 8
MP3_RATES = (16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
MP3_OPTIONS = {"flags": "+qscale", "global_quality": str(4 * 118)}  # LAME's V4, in FFmpeg's units
WIDTH = 560
HEIGHT = 200
LOWEST_HZ = 60
HIGHEST_HZ = 16_000
RANGE_DB = 70
COLOURS = [(8, 10, 28), (44, 28, 96), (128, 42, 128), (216, 78, 92), (250, 160, 72), (255, 246, 200)]


class Clip(StrictModel):
    """Two data URIs."""

    picture: str
    audio: str


class Example(StrictModel):
    start: float  # seconds
    end: float
    top_hz: float
    mixture: Clip
    references: dict[str, Clip]
    estimates: dict[str, Clip]


class Examples(StrictModel):
    each: list[Example]


def make_examples(
    corpus: Corpus, song: Song, lead: str, estimates: Sequence[tuple[Sequence[str], Files]]
) -> Examples:
    """An example of each separator's `(stems, files)`, from the seconds in which the `lead` stem is loudest.

    All clips share one gain and one colour scale, since the louder of two tends to sound the better.
    """
    rate = song.sample_rate
    whole = corpus.mixture(song)
    start = _loudest_second(corpus.stem(song, lead), rate) * rate
    stop = min(start + SECONDS * rate, song.samples)
    mixture = whole[:, start:stop]
    references = {stem: corpus.stem(song, stem, start, stop) for stems, _ in estimates for stem in stems}
    excerpts = [
        {
            stem: audio[:, start:stop].copy()
            for stem, audio in read_estimates(files, stems, song, whole).items()
        }
        for stems, files in estimates
    ]

    heard = [mixture, *references.values(), *(audio for stems in excerpts for audio in stems.values())]
    peak = max(1.0, *(float(np.abs(audio).max()) for audio in heard))
    top_hz = min(rate / 2, HIGHEST_HZ)
    top_db = max(float(levels_db(mixture, rate, top_hz).max()), -40)

    def clip(samples: Samples) -> Clip:
        return Clip(
            picture=_data_uri("image/jpeg", picture(levels_db(samples, rate, top_hz) - top_db)),
            audio=_mp3(samples / peak, rate),
        )

    with ThreadPoolExecutor(usable_cores()) as threads:  # the encoders release the GIL

        def clips(stems: dict[str, Samples]) -> dict[str, Clip]:
            return dict(zip(stems, threads.map(clip, stems.values()), strict=True))

        mixed = threads.submit(clip, mixture)
        reference_clips = clips(references)
        estimate_clips = [clips(stems) for stems in excerpts]
    examples = [
        Example(
            start=start / rate,
            end=stop / rate,
            top_hz=top_hz,
            mixture=mixed.result(),
            references={stem: reference_clips[stem] for stem in estimated},
            estimates=estimated,
        )
        for estimated in estimate_clips
    ]
    return Examples(each=examples)


def _loudest_second(samples: Samples, rate: int) -> int:
    seconds = windowed(samples, rate)
    levels = np.sqrt(np.einsum("cws,cws->w", seconds, seconds))
    return int(np.convolve(levels, np.ones(min(SECONDS, len(levels))), "valid").argmax())


def levels_db(samples: Samples, rate: int, top_hz: float, width: int = WIDTH) -> np.ndarray:
    """A spectrogram in dB, `(HEIGHT, frames)`, on a logarithmic scale of frequency with the highest first."""
    window = np.square(sine_window(rate))
    mono = fit_length(samples.mean(axis=0), max(samples.shape[-1], len(window)))
    power = np.abs(spectra(mono, window, max(1, len(mono) // width))) ** 2
    bins = np.geomspace(top_hz, LOWEST_HZ, HEIGHT) * len(window) / rate
    rows = np.array([np.interp(bins, np.arange(len(frame)), frame) for frame in power])
    return 10 * np.log10(rows.T + 1e-12)


def picture(levels: np.ndarray, width: int = WIDTH) -> io.BytesIO:
    """A JPEG of levels whose brightest is 0 dB."""
    stops = np.linspace(-RANGE_DB, 0, len(COLOURS))
    pixels = np.stack([np.interp(levels, stops, channel) for channel in np.transpose(COLOURS)], axis=-1)
    encoded = io.BytesIO()
    Image.fromarray(pixels.astype(np.uint8)).resize((width, HEIGHT)).save(encoded, "JPEG", quality=82)
    return encoded


def _mp3(samples: Samples, rate: int) -> str:
    """FFmpeg encodes in a third of libsndfile's time. It clips at full scale, which a clip stays within."""
    mp3_rate = next((allowed for allowed in MP3_RATES if allowed >= rate), MP3_RATES[-1])
    fitted = resample(fit_channels(samples, min(len(samples), 2)), rate, mp3_rate)
    fitted = fit_length(fitted, max(fitted.shape[-1], 1))  # a sample or two may resample to none
    encoded = io.BytesIO()
    layout = "mono" if len(fitted) == 1 else "stereo"
    frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(fitted, np.float32), "fltp", layout)
    frame.rate = mp3_rate
    with av.open(encoded, "w", "mp3") as container:
        stream = container.add_stream("libmp3lame", mp3_rate, MP3_OPTIONS, layout=layout)
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return _data_uri("audio/mpeg", encoded)


def _data_uri(kind: str, content: io.BytesIO) -> str:
    return f"data:{kind};base64,{base64.b64encode(content.getvalue()).decode()}"
