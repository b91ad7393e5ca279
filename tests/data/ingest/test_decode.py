"""What a song's audio decides against the names, starts and levels of its files."""

import struct
from pathlib import Path, PurePosixPath

import numpy as np
import pytest
import soundfile
from scipy.signal import lfilter

from svs.audio.convert import delay, resample
from svs.data.ingest.broadcast_wav import time_reference
from svs.data.ingest.decode import decode
from svs.data.ingest.layouts.track import StemSource
from svs.data.ingest.signal_checks import difference_db
from svs.data.ingest.sources.tree import Folder
from tests.audio.helpers import encode
from tests.data.helpers import assert_songs, checked, ingested, noise, write
from tests.songs import RATE

V, W, A, D = (noise(seed, seconds=1) for seed in range(4))
HOUR = 3600 * RATE


def one_song(files, rate=RATE, **data):
    """The warnings and the stems of a song whose files are `{name: samples}`."""
    write("source/s", {f"{name}.wav": samples for name, samples in files.items()}, rate, "FLOAT")
    found, corpus = ingested("source", **data)
    (song,) = corpus.songs()
    return found.entries[0].warnings, {stem: corpus.part(song, stem) for stem in song.stems}


def assert_stems(stems, **expected):
    assert list(stems) == sorted(expected)
    for stem, samples in expected.items():
        np.testing.assert_allclose(stems[stem], samples, atol=1e-6, err_msg=stem)


def real_clips(folder):
    for clip in sorted(folder.iterdir()):
        read = [soundfile.read(clip / f"{s}.flac", dtype="float32") for s in ("vocals", "accompaniment")]
        yield *(np.atleast_2d(samples.T) / 2 for samples, _ in read), read[0][1]


def test_a_background_that_is_the_full_mix_becomes_the_mixture():
    warnings, stems = one_song({"vocals": V, "background": V + A})
    assert_stems(stems, vocals=V, accompaniment=A)
    assert warnings == ["s/background.wav holds s/vocals.wav, so it is taken as the mixture"]


def test_a_file_that_is_the_sum_of_all_others_becomes_the_mixture_whatever_its_name():
    warnings, stems = one_song({"vocals": V, "drums": D, "other": V + D})
    assert_stems(stems, vocals=V, drums=D)
    assert warnings == [
        "s/other.wav is the sum of s/drums.wav and s/vocals.wav, so it is taken as the mixture"
    ]


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        ({"vocals": V, "inst": A + V / 4}, "s/inst.wav holds s/vocals.wav at -1"),
        ({"vocals": V / 2 + A / 4, "inst": A}, "s/vocals.wav holds s/inst.wav at -12 dB, so vocals"),
        ({"vocals": V + A, "inst": A}, "s/vocals.wav holds s/inst.wav at 0 dB, so vocals"),
        ({"vocals": V, "inst": -delay(V, 80)}, "inverted, 0.010 s"),
        ({"vocals": V, "vocals 2": W, "vocals bus": np.tanh(9 * (V + W)) / 9}, "may be counted twice"),
    ],
    ids=["bleed", "bleed into quiet vocals", "a mix as vocals", "a shifted copy", "a compressed bus"],
)
def test_a_file_that_holds_another_is_named_and_kept(files, warning):
    warnings, stems = one_song(files)
    assert warning in warnings[0]
    np.testing.assert_allclose(sum(stems.values()), sum(files.values()), atol=1e-6)


@pytest.mark.parametrize("name", ["Vocals", "Bus 7"])
@pytest.mark.parametrize("faders", [(1, 1), (0.3, 0.6)])
def test_a_bus_beside_its_tracks_is_counted_once(name, faders):
    tracks = {"Lead Vocals": V, "Backing Vocals": W, "Drums": D}
    warnings, stems = one_song(tracks | {name: faders[0] * V + faders[1] * W})
    assert_stems(stems, vocals=V + W, drums=D)
    assert (
        [w for w in warnings if w.startswith(f"s/{name}.wav is the sum of") and "left out" in w]
        == warnings
        != []
    )


def test_buses_of_buses_in_a_session_too_large_to_keep_in_memory(monkeypatch):
    monkeypatch.setattr("svs.data.ingest.song_files.MAX_KEPT_SAMPLES", RATE)
    tracks = {"vocals 1": V, "vocals 2": W, "kick": A, "snare": D}
    _, stems = one_song(tracks | {"vocals": V + W, "drums": A + D, "other": V + W + A + D})
    assert_stems(stems, vocals=V + W, drums=A + D)


def test_an_inverted_copy_does_not_cancel_its_stem():
    warnings, stems = one_song({"vocals": V, "vocals 2": -V, "inst": A})
    np.testing.assert_array_equal(abs(stems["vocals"]), abs(V))
    assert "is an inverted copy of" in warnings[0]


def test_the_audio_can_be_overruled_and_a_renamed_file_is_reported_by_its_new_name():
    files = {"vocals": V, "background": V + A}
    warnings, stems = one_song(files, correct_by_audio=False)
    assert_stems(stems, vocals=V, accompaniment=V + A)
    assert warnings == ["s/background.wav holds s/vocals.wav"]
    assert one_song(files)[0][0].startswith("s/background.wav")
    Path("source/s/background.wav").rename("source/s/karaoke.wav")
    assert one_song({})[0][0].startswith("s/karaoke.wav")


VOICE, BAND = noise(5, 2, channels=2) * (np.arange(2 * RATE) % RATE < RATE // 2), noise(6, 2, channels=2)
MASTERINGS = {
    "at 1.17 times": lambda band: band * 10 ** (-1.4 / 20),
    "300 samples (37.5 ms) behind": lambda band: delay(band, 300),
    "inverted polarity": lambda band: band * [[1], [-1]],
    "left and right swapped": lambda band: band[::-1],
    "40 samples (5.0 ms) ahead of": lambda band: -1.2 * delay(band[::-1], -40),
}


@pytest.mark.parametrize("words", MASTERINGS)
def test_an_instrumental_that_was_mastered_apart_is_fitted_to_its_mixture(words):
    warnings, stems = one_song({"mixture": VOICE + BAND, "instrumental": MASTERINGS[words](BAND)})
    assert difference_db(VOICE[:, 40:], stems["vocals"][:, 40:]) < -50
    assert words in warnings[0]
    assert all("is corrected" in warning for warning in warnings)


def test_a_delay_of_half_a_sample_is_fitted():
    fine = resample(BAND, RATE, 4 * RATE)
    voice, band, late = resample(VOICE, RATE, 2 * RATE), fine[:, ::2], delay(fine, 21)[:, ::2]
    _, stems = one_song({"mixture": voice + band, "instrumental": late}, 2 * RATE)
    assert difference_db(voice, stems["vocals"]) < -25


@pytest.mark.parametrize(
    ("instrumental", "words"),
    [
        (lfilter([1, 0.7], 1, BAND), "do not cancel"),
        (BAND * np.linspace(0.4, 1.6, 2 * RATE), "do not cancel"),
        (noise(7, 2, channels=2), "cannot be found in the mixture"),
    ],
    ids=["equalised", "limited", "another song"],
)
def test_an_instrumental_that_still_does_not_cancel_gets_a_warning(instrumental, words):
    assert words in one_song({"mixture": VOICE + BAND, "instrumental": instrumental})[0][-1]


def test_real_songs_are_fitted_only_where_they_were_mastered_apart(real_data):
    for vocals, band, rate in list(real_clips(real_data / "stereo/valid"))[:3]:
        warnings, stems = one_song({"mixture": vocals + band, "instrumental": band}, rate)
        assert warnings == []
        np.testing.assert_array_equal(stems["accompaniment"], band)
        _, stems = one_song({"instrumental": -0.85 * delay(band, 1105)}, rate)
        assert difference_db(vocals[:, :-1105], stems["vocals"][:, :-1105]) < -30


def decoded(*files):
    """Each file is `(name, stem, side, samples)`."""
    root = write("source", {name: samples for name, _, _, samples in files})
    return decode(Folder(root), [StemSource(s, PurePosixPath(name), side=side) for name, s, side, _ in files])


@pytest.mark.parametrize("right", [D, A], ids=["stereo", "dual mono"])
def test_a_left_and_a_right_file_are_one_stereo_stem(right):
    song = decoded(
        ("Inst.R.wav", "accompaniment", "right", right),
        ("Inst.L.wav", "accompaniment", "left", A),
        ("Vocals.L.wav", "vocals", "left", V),  # without its other side, it stays in the middle
    )
    assert_stems(song.stems, accompaniment=np.vstack([A, right]), vocals=np.vstack([V, V]))
    assert song.warnings == []


def test_both_sides_of_a_full_mix_become_the_mixture():
    song = decoded(
        ("Background.L.wav", "accompaniment", "left", A + V),
        ("Background.R.wav", "accompaniment", "right", D + V),
        ("Vocals.wav", "vocals", None, V),
    )
    assert_stems(song.stems, accompaniment=np.vstack([A, D]), vocals=np.vstack([V, V]))


def write_stamped(files):
    """`files` maps each name to its samples and its time reference. The chunk follows an odd-sized one."""
    for name, (samples, stamp) in files.items():
        path = write("source/s", {f"{name}.wav": samples}) / f"{name}.wav"
        if stamp is not None:
            bext = struct.pack("<4sI338xQ256x", b"bext", 602, stamp)
            body = b"WAVE" + b"iXML\1\0\0\0x\0" + bext + path.read_bytes()[12:]
            path.write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    found, corpus = ingested("source")
    return found.entries[0].warnings, corpus


def test_broadcast_wavs_are_placed_by_their_stamps():
    band, start = np.hstack([A, D, A]), 2**32 + 5
    files = {"inst": (band, start), "vocals 1": (V, start + 123), "vocals 2": (W, start + 2 * RATE)}
    warnings, corpus = write_stamped(files)
    vocals = np.hstack([V[:, :123] * 0, V, V[:, 123:] * 0, W])
    assert_songs(corpus, {"s": {"accompaniment": band, "vocals": vocals}})
    assert warnings == []
    assert "starts at 2.000 s, by its time stamp" in checked("source").songs[0].assignments[2].reason


@pytest.mark.parametrize(
    ("stamps", "warned"), [((HOUR, HOUR), 0), ((HOUR, 0), 0), ((HOUR, None), 0), ((HOUR, 2 * HOUR), 1)]
)
def test_stamps_that_are_no_places_in_the_song_move_nothing(stamps, warned):
    warnings, corpus = write_stamped({"vocals": (V, stamps[0]), "inst": (A, stamps[1])})
    assert_songs(corpus, {"s": {"accompaniment": A, "vocals": V}})
    assert len(warnings) == warned


@pytest.mark.parametrize("container", ["never", "always"])
def test_the_stamp_that_ffmpeg_writes_is_read(container):
    write(".", {"plain.wav": V})
    stamp = {"time_reference": "5000000000"}
    stamped = encode("out.wav", V, RATE, tags=stamp, options={"write_bext": "1", "rf64": container})
    assert time_reference(stamped) == 5_000_000_000
    assert time_reference(Path("plain.wav")) is None
    assert time_reference(encode("converted.flac", V, RATE, tags=stamp)) is None


def test_a_stamp_after_the_samples_is_read():
    path = write(".", {"song.wav": V}) / "song.wav"
    body = path.read_bytes()[8:] + struct.pack("<4sI338xQ256x", b"bext", 602, 77)
    path.write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    assert time_reference(path) == 77


READ_RIGHTLY = {
    "pair/vocals.wav": V,
    "pair/accompaniment.wav": A,
    "derived/mixture.wav": VOICE + BAND,
    "derived/instrumental.wav": BAND,
    "tracks/vocals 1.wav": noise(10, 1),
    "tracks/vocals 2.wav": noise(11, 0.5),
    "tracks/drums.wav": noise(12, 1, channels=2),
    "tracks/accompaniment.wav": noise(12, 1, channels=2) + noise(13, 1),
    "copies/vocals.wav": W,
    "copies/vocals 2.wav": W,
    "copies/bass.wav": D,
    "copies/mixture.wav": 2 * (W + D),
}


def test_a_source_that_format_1_read_rightly_keeps_its_version():
    """The version is the one that the release of format 1 gives."""
    assert checked(write("source/train", READ_RIGHTLY).parent).version == "14c826de01497e565a3ffbc69a841d78"
