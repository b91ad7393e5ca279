"""Seeded songs for trying the pipeline offline. Scores on them say nothing about real music."""

from pathlib import Path

import numpy as np
import soundfile

from svs import progress
from svs.data.corpus import INT16_SCALE
from svs.data.ingest.synthetic.band import bass, chords, drums
from svs.data.ingest.synthetic.score import Score
from svs.data.ingest.synthetic.voice import voice
from svs.data.stems import MIXTURE, VOCALS
from svs.settings.schema import SyntheticSettings, fingerprint
from svs.storage.files import atomic_folder, write_json

MARKER = "svs-synthetic.json"  # in the folder, so that a copy of it is still known to be synthetic
EDITION = 2  # increment when the songs change

# Each stem's synthesiser, its RMS level, and its maximum pan.
_INSTRUMENTS = {
    VOCALS: (voice, 0.07, 0.1),
    "drums": (drums, 0.04, 0.3),
    "bass": (bass, 0.045, 0.1),
    "other": (chords, 0.04, 0.6),
}


def generate(settings: SyntheticSettings, parent: Path) -> Path:
    """A folder in `parent` with these songs in the MUSDB18-HQ layout, written unless it is there."""
    folder = parent / f"synthetic-{fingerprint(EDITION, settings.model_dump())}"
    if (folder / MARKER).exists():
        return folder
    counts = {"train": settings.train_songs, "test": settings.test_songs}
    songs = [(split, number) for split, count in counts.items() for number in range(1, count + 1)]
    with atomic_folder(folder) as draft:
        for split, number in progress.counted(songs, len(songs), "composing song"):
            rng = np.random.default_rng([settings.seed, split == "test", number])
            track = draft / split / f"Synthetic - {'Trial' if split == 'test' else 'Refrain'} {number:03}"
            track.mkdir(parents=True)
            for stem, pcm in compose(rng, settings.seconds, settings.sample_rate).items():
                soundfile.write(track / f"{stem}.wav", pcm.T, settings.sample_rate, subtype="PCM_16")
        write_json(draft / MARKER, settings.model_dump())
    return folder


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
