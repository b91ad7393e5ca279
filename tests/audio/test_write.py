import errno
import resource
from pathlib import Path

import numpy as np
import pytest
import soundfile

from svs.audio import write
from svs.audio.mp3 import MP3_RATES
from svs.audio.read import read_audio
from svs.audio.write import Encoding, spool, write_audio
from tests.audio.helpers import snr_db, tones


def written(samples, encoding, rate=44_100):
    with spool(Path(), rate, len(samples)) as spooled:
        for block in np.array_split(samples, min(3, samples.shape[-1]), axis=-1):
            spooled.append(block)
        spooled.encode(Path("out"), encoding)
    return Path("out")


def test_write_audio_round_trips_samples_exactly():
    write_audio(Path("new/hot.wav"), tones() * 4, 22_050)
    samples, rate = read_audio(Path("new/hot.wav"))
    assert rate == 22_050
    np.testing.assert_array_equal(samples, tones() * 4)


@pytest.mark.parametrize("frames", [1, 70_001])
@pytest.mark.parametrize(
    ("encoding", "kind", "step"),
    [
        (Encoding(), ("WAV", "FLOAT"), 0),
        (Encoding("wav", "int16"), ("WAV", "PCM_16"), 2**-15),
        (Encoding("wav", "int24"), ("WAV", "PCM_24"), 2**-23),
        (Encoding("flac"), ("FLAC", "PCM_24"), 2**-23),
        (Encoding("flac", "int16"), ("FLAC", "PCM_16"), 2**-15),
    ],
)
def test_lossless_formats_hold_full_scale(encoding, kind, step, frames):
    song = tones(frames) * 2
    path = written(song, encoding)
    assert (soundfile.info(path).format, soundfile.info(path).subtype) == kind
    np.testing.assert_allclose(read_audio(path)[0], song, rtol=0, atol=step)


@pytest.mark.parametrize("rate", MP3_RATES)
def test_mp3_keeps_the_length_and_does_not_clip(rate):
    song = tones(10_007, rate) * 2.4
    samples, found = read_audio(written(song, Encoding("mp3"), rate))
    assert (samples.shape, found) == (song.shape, rate)
    assert snr_db(song, samples) > 20
    assert samples.max() > 1.1


@pytest.mark.parametrize("frames", [1, 10, 46, 47, 500, 1152, 1153, 1198, 1199, 2304, 2305])
def test_mp3_keeps_any_length(frames):
    assert read_audio(written(tones(frames), Encoding("mp3")))[0].shape == (2, frames)


@pytest.mark.parametrize(
    ("rate", "asked", "given"), [(48_000, 320, 320), (48_000, 128, 128), (48_000, 8, 32), (16_000, 320, 160)]
)
def test_mp3_has_the_nearest_bitrate_that_its_rate_allows(rate, asked, given):
    size = written(tones(5 * rate, rate), Encoding("mp3", mp3_bitrate=asked), rate).stat().st_size
    assert size * 8 / 5000 == pytest.approx(given, rel=0.04)


def test_a_wav_too_large_for_its_header_is_rf64(monkeypatch):
    monkeypatch.setattr(write, "MAX_WAV_BYTES", 800)
    assert soundfile.info(written(tones(100), Encoding())).format == "WAV"
    assert soundfile.info(written(tones(101), Encoding())).format == "RF64"
    np.testing.assert_array_equal(read_audio(Path("out"))[0], tones(101))


@pytest.mark.parametrize(
    ("rate", "given"), [(96_000, 48_000), (88_200, 44_100), (384_000, 48_000), (37_800, 44_100), (4000, 8000)]
)
def test_mp3_is_resampled_to_a_rate_that_it_has(rate, given):
    samples, found = read_audio(written(tones(rate, rate), Encoding("mp3"), rate))
    assert (samples.shape, found) == ((2, given), given)
    assert snr_db(tones(given, given), samples) > 20
    assert read_audio(written(tones(1, rate), Encoding("mp3"), rate))[0].size


@pytest.mark.parametrize("kind", ["wav", "flac", "mp3"])
@pytest.mark.parametrize("missing", [1, 960, 20_000])
def test_a_write_to_a_full_disk_raises_enospc(kind, missing):
    size = written(tones(), Encoding(kind), 48_000).stat().st_size
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with spool(Path(), 48_000, 2) as spooled:
        spooled.append(tones())
        spooled.encode(Path("whole"), Encoding(kind))
        resource.setrlimit(resource.RLIMIT_FSIZE, (size - missing, limits[1]))
        try:
            with pytest.raises(OSError, match="in full") as caught:
                spooled.encode(Path("short"), Encoding(kind))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.ENOSPC
