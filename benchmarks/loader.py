"""The seconds of audio that one core draws for a GPU in a second: `python benchmarks/loader.py [CHECKOUT]`.

Given another checkout's folder, its sampler takes turns with this one's. The songs are noise, in MUSDB18's
format, and already in the system's cache.
"""

import sys
import tempfile
from functools import partial
from itertools import count, islice
from pathlib import Path

import numpy as np
from turns import Work, spread, take_turns

RATE = 44_100
STEMS = ["bass", "drums", "other", "vocals"]
SONGS = 8
SONG_SECONDS = 60
CHUNKS = 64  # in a round
# The samples of a chunk, the chunks of a batch, and the augmentation.
PROFILES = {
    "musdb18-unet": (127 * 1024, 8, {"remix": 1, "gain_db": 0, "speed": 0}),
    "musdb18": (8 * RATE, 64, {"remix": 1, "gain_db": 3, "speed": 0}),
}


def drawing(checkout: Path, folder: Path, profile: str) -> Work:
    sys.path.insert(0, str(checkout / "src"))
    from svs.data.corpus import Corpus, Manifest, Song
    from svs.data.sampling import Sampler
    from svs.settings.schema import AugmentSettings

    audio = {"sample_rate": RATE, "channels": 2, "samples": SONG_SECONDS * RATE, "has_mixture": False}
    songs = [Song(name=str(n), split="train", digest=str(n), stems=STEMS, **audio) for n in range(SONGS)]
    corpus = Corpus("noise", folder, Manifest(songs=songs))
    samples, batch, augment = PROFILES[profile]
    sampler = Sampler([(corpus, song) for song in songs], ["vocals"], samples, AugmentSettings(**augment), 0)
    steps = count()

    # These stand for pinned memory, which PyTorch hands out again and again.
    pcm = np.zeros((batch, len(STEMS), 2, samples), np.int16)
    gains = np.zeros((batch, 2, len(STEMS)), np.float32)
    mixtures = np.zeros((batch, 2, samples), np.float32)
    targets = np.zeros((batch, 1, 2, samples), np.float32)

    def draw() -> None:
        for step in islice(steps, CHUNKS // batch):
            if hasattr(sampler, "pack"):
                for index in range(batch):
                    sampler.pack(step, index, pcm[index], gains[index])
            else:  # a loader that mixes a batch, and then pins it
                mixtures[:], targets[:] = sampler.batch(step, range(batch))

    for song in songs:  # as in a training, every page has been read before
        corpus.mixture(song)
    draw()
    return draw


if __name__ == "__main__":
    checkouts = {"This checkout": Path(__file__).parents[1], **{name: Path(name) for name in sys.argv[1:]}}
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "songs").mkdir()
        for number in range(SONGS):
            shape = (len(STEMS), 2, SONG_SECONDS * RATE)
            noise = np.random.default_rng(number).integers(-3000, 3000, shape, np.int16)
            np.save(Path(scratch, "songs", f"{number}.npy"), noise)
        for profile, (length, _, _) in PROFILES.items():
            contenders = {
                name: partial(drawing, path, Path(scratch), profile) for name, path in checkouts.items()
            }
            for name, seconds in take_turns(contenders, rounds=31).items():
                print(f"{profile}, {name}: {spread([CHUNKS * length / RATE / each for each in seconds])}")
