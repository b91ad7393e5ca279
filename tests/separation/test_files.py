import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from svs.audio.limits import TruncatedError
from svs.audio.read import open_audio, read_audio
from svs.audio.write import Encoding
from svs.separation.files import separate_file
from svs.separation.stem_selection import StemSelection
from tests.audio.helpers import encode, save, snr_db, tones
from tests.separation.fake_models import Gains, separator_of
from tests.songs import FOUR_STEMS

BRICKWALLED = np.clip(tones(8000, 8000) * 20, -1, 1)
OVERSHOOT = {"vocals": 1.25}


def separated(path, gains, encoding, **model):
    model = Gains(gains, **model)
    arguments = separator_of(model), open_audio(path), StemSelection.whole(model.signature), encoding
    return separate_file(*arguments, Path(), lambda stem, extension: Path("out", f"{stem}.{extension}"))


def stems_of(files):
    return {stem: read_audio(path)[0] for stem, path in files.paths.items()}


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    frames=st.integers(1, 20) | st.integers(1, 150_000),
    rate=st.sampled_from([8000, 22_050, 44_100, 48_000, 192_000]),
    channels=st.integers(1, 8),
    level=st.sampled_from([0, 1e-5, 0.5, 1, 3]),
    kind=st.sampled_from(["wav", "flac"]),
    depth=st.sampled_from([None, "int16", "int24"]),
)
def test_the_files_have_the_songs_length_rate_and_channels_and_add_up(
    frames, rate, channels, level, kind, depth
):
    song = np.random.default_rng(frames).uniform(-level, level, (channels, frames)).astype(np.float32)
    gains = dict(zip(FOUR_STEMS, [0.9, 0.3, -0.2, 0.1], strict=True))
    files = separated(save("song.wav", song, rate), gains, Encoding(kind, depth), complete=True)
    for path in files.paths.values():
        info = soundfile.info(path)
        assert (info.frames, info.samplerate, info.channels) == (frames, rate, channels)
    np.testing.assert_allclose(sum(stems_of(files).values()), song, rtol=0, atol=1e-4)


@pytest.mark.parametrize("encoding", [Encoding("flac"), Encoding("wav", "int16")])
def test_a_stem_that_would_clip_is_written_as_float(encoding):
    files = separated(save("loud.wav", BRICKWALLED, 8000), OVERSHOOT, encoding)
    assert [path.name for path in files.paths.values()] == ["vocals.wav", f"accompaniment.{encoding.format}"]
    assert files.warnings == ["vocals peaks at 1.250 and would clip, so it is a float WAV."]
    np.testing.assert_allclose(stems_of(files)["vocals"], 1.25 * BRICKWALLED, atol=1e-6)


def test_rescaling_keeps_the_balance():
    files = separated(save("loud.wav", BRICKWALLED, 8000), OVERSHOOT, Encoding("flac", None, "rescale"))
    np.testing.assert_allclose(stems_of(files)["vocals"], BRICKWALLED, atol=1e-6)
    np.testing.assert_allclose(stems_of(files)["accompaniment"], -0.2 * BRICKWALLED, atol=1e-6)


@pytest.mark.parametrize("kind", ["wav", "flac"])
def test_clamping_does_not_wrap_around(kind):
    files = separated(save("loud.wav", BRICKWALLED, 8000), OVERSHOOT, Encoding(kind, "int24", "clamp"))
    np.testing.assert_allclose(stems_of(files)["vocals"], np.clip(1.25 * BRICKWALLED, -1, 1), atol=1e-6)


def test_truncation_at_the_end_of_the_input_leaves_no_output():
    path = save("song.flac", tones(40 * 8000, 8000), 8000, format="FLAC", subtype="PCM_16")
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(TruncatedError):
        separated(path, OVERSHOOT, Encoding())
    assert list(Path().iterdir()) == [path]


def test_peak_memory_does_not_grow_with_song_length():
    peaks = []
    for minutes in (1, 10):
        path = save("song.wav", np.tile(tones(60 * 8000, 8000, 1), minutes), 8000)
        tracemalloc.start()
        files = separated(path, OVERSHOOT, Encoding())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert files.seconds == 60 * minutes
    assert peaks[1] < 1.2 * peaks[0] < path.stat().st_size / 2


@pytest.mark.parametrize(
    ("name", "layout", "mask", "kind"),
    [
        ("song.wav", "7.1", 0x63F, "wav"),
        ("song.flac", "7.1", 0x63F, "wav"),
        ("song.wav", "7.1(wide)", 0xFF, "flac"),
        ("song.wv", "quad", 0x33, "wav"),
        ("song.wv", "FL+FR+LFE+TC", 0x80B, "flac"),
    ],
)
def test_surround_stems_are_for_the_songs_speakers(name, layout, mask, kind):
    song = tones(2000, 8000, mask.bit_count())
    encode(name, song, 8000, layout=layout)
    files = separated(Path(name), {"vocals": 0.5}, Encoding(kind))
    assert [open_audio(path).channel_mask() for path in files.paths.values()] == [mask, mask]
    np.testing.assert_allclose(sum(stems_of(files).values()), song, atol=1e-4)


@pytest.mark.parametrize(
    ("layout", "left", "right"),
    [
        ("5.1", [1, 0, 0.707, 0, 0.707, 0], [0, 1, 0.707, 0, 0, 0.707]),
        ("quad", [1, 0, 0.707, 0], [0, 1, 0, 0.707]),
    ],
)
def test_surround_stems_are_mixed_down_for_mp3(layout, left, right):
    song = tones(24_000, 96_000, len(left))
    files = separated(encode("song.wv", song, 96_000, layout=layout), {"vocals": 0.5}, Encoding("mp3"))
    mixdown = np.array([left, right]) @ tones(12_000, 48_000, len(left)) / sum(left)
    assert snr_db(mixdown, sum(stems_of(files).values())) > 25
    assert ["resampled to 48000 Hz" in files.warnings[0], "mixed down" in files.warnings[1]] == [True, True]


@pytest.mark.parametrize(("rate", "channels", "excess"), [(8000, 9, "9 channels"), (96_001, 2, "96001 Hz")])
def test_what_flac_cannot_hold_is_written_as_wav_of_the_same_depth(rate, channels, excess):
    song = tones(3000, rate, channels)
    files = separated(save("song.wav", song, rate), {"vocals": 0.5}, Encoding("flac"))
    assert files.warnings == [f"FLAC cannot hold {excess}, so the stems are WAV."]
    info = soundfile.info(files.paths["vocals"])
    assert (files.paths["vocals"].suffix, info.samplerate, info.subtype) == (".wav", rate, "PCM_24")
    np.testing.assert_allclose(sum(stems_of(files).values()), song, atol=1e-6)
