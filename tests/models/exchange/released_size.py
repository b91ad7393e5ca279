"""HT Demucs and Open-Unmix at the size of their releases, with random weights, against their own packages.

No suite collects this file, so run it by name: pytest -s tests/models/exchange/released_size.py
"""

from fractions import Fraction

import numpy as np

import svs as package
from svs.data.ingest.synthetic import compose
from tests.commands import svs
from tests.models.exchange.makers import (
    RELEASED_DEMUCS,
    SOURCES,
    demucs_network,
    demucs_stems,
    open_unmix_stems,
    worst_agreement,
    write_demucs,
    write_open_unmix,
)

RATE = 44_100
SONG_SECONDS = 20  # four chunks of Demucs's, and three windows of Open-Unmix's filter


def stereo_song():
    sides = [sum(compose(np.random.default_rng(seed), SONG_SECONDS, RATE).values()) for seed in range(2)]
    return np.stack([np.atleast_2d(side)[0] for side in sides]).astype(np.float32)


def check_agreement(path, audio, expected):
    imported = svs("models", "import", path, "--out", "model", "--json").json
    agreement = worst_agreement(package.load("model").separate(audio, RATE), expected)
    print(
        f"\n{imported['family']}, {imported['parameters']:,} parameters: {agreement:.1f} dB in the worst stem"
    )
    assert agreement > 80


def test_htdemucs():
    network = demucs_network(**RELEASED_DEMUCS, samplerate=RATE, segment=Fraction(39, 5))
    path = write_demucs(network, "repo/955717e8.th")
    audio = stereo_song()
    check_agreement(path, audio, demucs_stems(path.stem, path.parent, audio))


def test_open_unmix():
    folder = write_open_unmix("umx", n_fft=4096, hop=1024, rate=RATE, width=512, bins=1487)
    audio = stereo_song()
    check_agreement(folder, audio, open_unmix_stems(folder, SOURCES, audio))
