"""Seeded songs for trying the pipeline offline. Scores on them say nothing about real music."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np
import soundfile

from svs import progress
from svs.audio import Samples
from svs.data.corpus import INT16_SCALE
from svs.data.stems import MIXTURE, VOCALS
from svs.settings.schema import SyntheticSettings, fingerprint
from svs.storage.checksums import is_whole_folder, new_folder
from svs.storage.files import write_json
from svs.tracking.code_identity import code_identity

SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10))
PROGRESSIONS = ((0, 4, 5, 3), (0, 5, 3, 4), (0, 3, 0, 4), (5, 3, 0, 4), (1, 4, 0, 0))
BAR = 4  # beats

# The first three formants of a, e, i, o and u, in Hz.
VOWELS = np.array(
    [(780, 1200, 2700), (480, 1900, 2600), (310, 2250, 3000), (480, 850, 2700), (340, 750, 2500)]
)
BANDWIDTHS = np.array([110, 140, 200])
STRENGTHS = np.array([1.0, 0.7, 0.45])
BREATH_BEATS = 0.4

SONGS = "synthetic"
MARKER = "svs-synthetic.json"  # in the folder, so that a copy of it is still known to be synthetic


# What a song's instruments share: its key, chords and tempo, and helpers to synthesise notes.


@dataclass(frozen=True)
class Score:
    rate: int
    samples: int
    beat: float  # seconds
    tonic: float  # Hz, in the octave of the bass
    scale: tuple[int, ...]
    progression: tuple[int, ...]

    @classmethod
    def draw(cls, rng: np.random.Generator, seconds: float, rate: int) -> Self:
        scale = SCALES[rng.integers(len(SCALES))]
        progression = PROGRESSIONS[rng.integers(len(PROGRESSIONS))]
        beat = 60 / rng.uniform(84, 138)
        tonic = 44 * 2 ** rng.uniform(0, 0.75)
        return cls(rate, round(seconds * rate), beat, tonic, scale, progression)

    @property
    def beats(self) -> float:
        return self.samples / self.rate / self.beat

    def root(self, beat: float) -> int:
        """The degree of the scale on which the chord stands."""
        return self.progression[int(beat // BAR) % len(self.progression)]

    def pitch(self, degree: int, octave: int = 0) -> float:
        above, step = divmod(degree, len(self.scale))
        return self.tonic * 2 ** (octave + above + self.scale[step] / 12)

    def time(self, beats: float) -> Samples:
        """The seconds at each sample of a note."""
        return np.arange(round(beats * self.beat * self.rate), dtype=np.float32) / np.float32(self.rate)

    def silence(self) -> Samples:
        return np.zeros(self.samples, np.float32)

    def place(self, track: Samples, beat: float, sound: np.ndarray) -> None:
        room = track[round(beat * self.beat * self.rate) :][: len(sound)]
        room += sound[: len(room)]

    def harmonics(self, pitch: float, most: int) -> np.ndarray:
        """The numbers of the harmonics that lie safely below half the sample rate."""
        return np.arange(1, min(most, int(0.45 * self.rate / pitch)) + 1, dtype=np.float32)

    def noise(self, rng: np.random.Generator, samples: int, low: float, high: float) -> Samples:
        """Noise of unit power that falls off below `low` and above `high` Hz."""
        size = 1 << samples.bit_length()
        hertz = np.fft.rfftfreq(size, 1 / self.rate)
        band = (hertz / low) ** 2 / (1 + (hertz / low) ** 2) / (1 + (hertz / high) ** 2)
        noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(size)) * band)[:samples]
        return (noise / noise.std()).astype(np.float32)


def partials(cycles: np.ndarray, harmonics: np.ndarray) -> Samples:
    """`(harmonics, samples)` of sines, from the cycles that the fundamental has run at each sample."""
    return np.sin(np.outer(harmonics, (2 * np.pi * (cycles % 1)).astype(np.float32)))


def fades(time: Samples, attack: float, release: float) -> Samples:
    return np.minimum(1, np.minimum(time / attack, (time[-1] - time) / release))


# The accompaniment: drums, a bass line and chords, all steady in pitch, unlike a voice.


def drums(score: Score, rng: np.random.Generator) -> Samples:
    time = score.time(0.5)
    sweep = rng.uniform(45, 60) * time + 2.5 * (1 - np.exp(-time / 0.03))
    kick = np.sin(2 * np.pi * sweep) * np.exp(-time / 0.07)
    shell = np.sin(2 * np.pi * rng.uniform(170, 230) * time)
    snare = (0.35 * score.noise(rng, len(time), 400, 4000) + 0.3 * shell) * np.exp(-time / 0.05)
    hat = 0.15 * score.noise(rng, len(time), 5000, 12_000) * np.exp(-time / 0.02)
    kicks = {0, 4, int(rng.choice([3, 5, 7]))}
    track = score.silence()
    for eighth in range(int(2 * score.beats) + 1):
        place = eighth % (2 * BAR)
        hit = hat + (place in kicks) * kick + (place in (2, 6)) * snare
        score.place(track, eighth / 2, hit * fades(time, 0.001, 0.02) * rng.uniform(0.75, 1))
    return track


def bass(score: Score, rng: np.random.Generator) -> Samples:
    beats = rng.choice([0.5, 1, 2])
    rolloff = rng.uniform(1.3, 2)
    track = score.silence()
    for beat in np.arange(0, score.beats, beats):
        pitch = score.pitch((score.root(beat) + rng.choice([0, 0, 0, 4])) % 7)
        score.place(track, beat, _note(score, pitch, beats, 6, rolloff, 0.005, 0.6))
    return track


def chords(score: Score, rng: np.random.Generator) -> Samples:
    """Sustained like an organ, or struck like a piano."""
    beats, attack, decay = (BAR, 0.08, 8.0) if rng.random() < 0.5 else (rng.choice([1, 2]), 0.004, 0.5)
    rolloff = rng.uniform(1, 1.8)

    @cache
    def triad(root: int) -> Samples:
        pitches = [score.pitch((root + step) % 7, octave=2) for step in (0, 2, 4)]
        return np.sum([_note(score, pitch, beats, 8, rolloff, attack, decay) for pitch in pitches], axis=0)

    track = score.silence()
    for beat in np.arange(0, score.beats, beats):
        score.place(track, beat, triad(score.root(beat)) * rng.uniform(0.8, 1))
    return track


def _note(
    score: Score, pitch: float, beats: float, most: int, rolloff: float, attack: float, decay: float
) -> Samples:
    time = score.time(beats)
    harmonics = score.harmonics(pitch, most)
    tone = harmonics**-rolloff @ partials(pitch * time, harmonics)
    return tone * np.exp(-time / decay) * fades(time, attack, 0.03)


# A sung-like voice: phrases of vowels with glides and vibrato, separated by rests and breaths.


@dataclass(frozen=True)
class _Singer:
    octave: int
    tract: float  # scales the formants
    vibrato_hertz: float
    vibrato_semitones: float


def voice(score: Score, rng: np.random.Generator) -> Samples:
    singer = _Singer(2, rng.uniform(0.92, 1.15), rng.uniform(4.8, 6.5), rng.uniform(0.3, 0.7))
    track = score.silence()
    beat = 0.5
    degree = int(rng.integers(2, 8))
    while beat < score.beats:
        breath = score.time(BREATH_BEATS)
        score.place(
            track,
            beat - BREATH_BEATS,
            0.03 * score.noise(rng, len(breath), 900, 2500) * fades(breath, 0.1, 0.05),
        )
        for _ in range(rng.integers(3, 7)):
            previous = degree
            degree = int(np.clip(degree + rng.choice([-2, -1, -1, 1, 1, 2]), 0, 9))
            beats = rng.choice([0.5, 1, 1, 1.5, 2])
            score.place(track, beat, _syllable(score, rng, singer, previous, degree, beats))
            beat += beats
        beat += rng.choice([0.5, 1, 1.5])
    return track


def _syllable(
    score: Score, rng: np.random.Generator, singer: _Singer, previous: int, degree: int, beats: float
) -> Samples:
    time = score.time(beats)
    pitch = score.pitch(degree, singer.octave)
    glide = np.log2(score.pitch(previous, singer.octave) / pitch) * np.exp(-time / 0.03)
    vibrato = np.sin(2 * np.pi * singer.vibrato_hertz * time) * np.minimum(1, time / 0.25)
    hertz = pitch * np.exp2(glide + vibrato * singer.vibrato_semitones / 12)
    harmonics = score.harmonics(float(hertz.max()), 24)

    formants = singer.tract * VOWELS[rng.integers(len(VOWELS), size=2), :, None]
    resonance = STRENGTHS[:, None] / np.hypot(1, (harmonics * pitch - formants) / BANDWIDTHS[:, None])
    gains = resonance.sum(axis=1) / np.sqrt(harmonics)
    gains /= np.linalg.norm(gains, axis=1, keepdims=True)
    first, last = gains.astype(np.float32) @ partials(np.cumsum(hertz, dtype=float) / score.rate, harmonics)
    sound = (first + (last - first) * time / time[-1]) * fades(time, 0.04, 0.06) * rng.uniform(0.7, 1)

    if rng.random() < 0.4:
        consonant = score.time(0.12)
        sound[: len(consonant)] += (
            0.12 * score.noise(rng, len(consonant), 2500, 6000) * fades(consonant, 0.02, 0.02)
        )
    return sound


# Each stem's synthesiser, its RMS level, and its maximum pan.
_INSTRUMENTS = {
    VOCALS: (voice, 0.07, 0.1),
    "drums": (drums, 0.04, 0.3),
    "bass": (bass, 0.045, 0.1),
    "other": (chords, 0.04, 0.6),
}


def generate(settings: SyntheticSettings, parent: Path) -> Path:
    """A folder in `parent` with these songs in the MUSDB18-HQ layout, written unless it is there."""
    folder = parent / f"synthetic-{fingerprint(code_identity(__name__), settings.model_dump())}"
    if is_whole_folder(folder):
        return folder / SONGS
    counts = {"train": settings.train_songs, "test": settings.test_songs}
    songs = [(split, number) for split, count in counts.items() for number in range(1, count + 1)]
    with new_folder(folder) as draft:
        for split, number in progress.counted(songs, len(songs), "composing song"):
            rng = np.random.default_rng([settings.seed, split == "test", number])
            title = f"Synthetic - {'Trial' if split == 'test' else 'Refrain'} {number:03}"
            track = draft / SONGS / split / title
            track.mkdir(parents=True)
            for stem, pcm in compose(rng, settings.seconds, settings.sample_rate).items():
                soundfile.write(track / f"{stem}.wav", pcm.T, settings.sample_rate, subtype="PCM_16")
        write_json(draft / SONGS / MARKER, settings.model_dump())
    return folder / SONGS


def compose(rng: np.random.Generator, seconds: float, rate: int) -> dict[str, np.ndarray]:
    """One song as 16-bit `(2, samples)`: four stems, and the mixture that is exactly their sum."""
    score = Score.draw(rng, seconds, rate)
    stems = {}
    for stem, (synthesise, level, width) in _INSTRUMENTS.items():
        mono = synthesise(score, rng)
        pan = rng.uniform(-width, width)
        gain = level * rng.uniform(0.8, 1.25) / mono.std()
        stems[stem] = np.outer(np.float32(gain) * np.array([1 - pan, 1 + pan], np.float32), mono)
    peak = np.abs(list(stems.values())).sum(axis=0).max()
    scale = INT16_SCALE * min(1.0, 0.95 / peak)
    pcm = {stem: np.rint(samples * scale).astype(np.int16) for stem, samples in stems.items()}
    return {**pcm, MIXTURE: np.stack(list(pcm.values())).sum(axis=0, dtype=np.int16)}
