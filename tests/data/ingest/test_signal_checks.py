"""Imperfect stems, and the warnings and errors that `svs data check` reports for them."""

import numpy as np
import pytest
import soundfile
from scipy.ndimage import maximum_filter1d

from svs.audio.convert import resample
from svs.data.ingest import decoded_cache, fingerprints, signal_checks
from svs.errors import UserError
from tests.data.helpers import assert_songs, ingested, noise, pairs, prepared, write
from tests.songs import RATE, song

V, A, D, B = (noise(seed, seconds=1) for seed in range(4))


def one_song(subtype=None, **stems):
    found, corpus = ingested(
        write("source/s", {f"{n}.wav": s for n, s in stems.items()}, subtype=subtype).parent
    )
    return found.entries[0], corpus


def test_mixed_formats_rates_channels_and_lengths():
    parts = song(0, ("vocals", "drums", "bass"), seconds=1, rate=16_000, channels=2)
    write("source/s", {"vocals.flac": parts["vocals"]}, 16_000, "PCM_24")
    write("source/s", {"drums.wav": resample(parts["drums"][:1], 16_000, 8000)[:, :-3]}, 8000, "FLOAT")
    write("source/s", {"bass.mp3": parts["bass"]}, 16_000)
    found, corpus = ingested("source")
    (only,) = corpus.songs()
    assert (only.sample_rate, only.channels, only.samples, found.entries[0].warnings) == (
        16_000,
        2,
        16_000,
        [],
    )
    for stem, expected, tolerance in [
        ("vocals", parts["vocals"], 1e-6),
        ("drums", parts["drums"][[0, 0]], 0.002),
        ("bass", parts["bass"], 0.01),
    ]:
        assert np.std(corpus.part(only, stem) - expected) < tolerance


def test_floats_beyond_full_scale_are_kept_as_they_are():
    entry, corpus = one_song("FLOAT", vocals=V * 20.1, accompaniment=A)
    assert_songs(corpus, {"s": {"vocals": V * 20.1, "accompaniment": A}})
    assert entry.warnings == []


def test_a_song_of_a_few_samples():
    entry, corpus = one_song(vocals=V[:, :2], mixture=(V + A)[:, :2])
    assert_songs(corpus, {"s": {"vocals": V[:, :2], "accompaniment": A[:, :2]}})
    assert entry.errors == []


def test_a_short_stem_is_padded_with_a_warning():
    entry, corpus = one_song(vocals=V[:, : RATE // 2], accompaniment=A)
    assert_songs(corpus, {"s": {"vocals": V * (np.arange(RATE) < RATE // 2), "accompaniment": A}})
    assert entry.warnings == ["vocals is 0.5 s shorter than the song, and is padded at its end"]


def test_instrumentals_are_kept_and_silent_songs_are_not():
    files = {
        "valid/b/accompaniment.wav": A,
        "valid/c/vocals.wav": 0 * V,
        "valid/c/inst.wav": D,
        "valid/d/vocals.wav": 0 * V,
    }
    found, corpus = ingested(write("source", pairs(["train/a"], 9) | files))
    assert found.warnings == [
        "valid/b: it has no vocals (taken as silence).",
        "valid/c: vocals is silent.",
        "valid/d: it is silent throughout, and is left out.",
    ]
    assert [(s.name, corpus.stem(s, "vocals").any()) for s in corpus.songs("valid")] == [
        ("b", False),
        ("c", False),
    ]


def test_a_source_with_only_silent_songs_is_rejected():
    with pytest.raises(UserError, match=r"Every song in .* is silent"):
        one_song(vocals=0 * V, accompaniment=0 * A)


def test_the_memory_limit_counts_stems_not_files(monkeypatch):
    monkeypatch.setattr("svs.data.ingest.decode.MAX_SAMPLES_IN_MEMORY", 2 * RATE)
    assert one_song(vocals=V, kick=D, snare=B)[0].errors == []
    assert "the limit is 0.0111 minutes" in one_song(bass=A)[0].errors[0]


def test_a_clipped_stem_gets_a_warning():
    loud = np.clip(30 * song(0)["accompaniment"], -1, 1)
    entry, _ = one_song(vocals=song(0)["vocals"], accompaniment=loud)
    assert [warning.partition(" (")[0] for warning in entry.warnings] == ["accompaniment is clipped"]


def test_a_mixture_is_stored_only_if_it_differs_from_the_sum():
    entry, corpus = one_song(vocals=V, accompaniment=A, mixture=V + A)
    assert (entry.warnings, corpus.songs()[0].has_mixture) == ([], False)
    entry, corpus = one_song(vocals=V, accompaniment=A, mixture=2 * (V + A))
    assert entry.warnings == ["the mixture is not the sum of the stems (the difference is at -6 dB)"]
    np.testing.assert_array_equal(corpus.mixture(corpus.songs()[0]), 2 * (V + A))


@pytest.mark.parametrize(
    ("shift", "words"), [(400, "400 samples (50.0 ms) behind"), (-1, "1 samples (0.1 ms) ahead of")]
)
@pytest.mark.parametrize("others", [{}, {"accompaniment": A}], ids=["vocals only", "all stems"])
def test_a_misaligned_stem_gets_a_warning(shift, words, others):
    entry, _ = one_song(vocals=np.roll(V, shift), mixture=V + A, **others)
    found = [warning.partition(", which")[0] for warning in entry.warnings if "step" in warning]
    assert found == [f"vocals is out of step: {words} the mixture"]


def test_real_vocals_are_reported_as_misaligned_only_when_shifted(real_data):
    files = {}
    for clip in sorted((real_data / "mir1k/valid").iterdir()):
        vocals, rest = (soundfile.read(clip / f"{s}.flac")[0][None] / 2 for s in ("vocals", "accompaniment"))
        for split, shift in (("train", 0), ("test", 160)):
            files |= {
                f"{split}/{clip.name}/vocals.wav": np.roll(vocals, shift),
                f"{split}/{clip.name}/mix.wav": vocals + rest,
            }
    write("source", files, 16_000)
    assert [entry.warnings for entry in ingested("source/train")[0].entries] == [[]] * 20
    late = ["vocals is out of step: 160 samples (10.0 ms) behind the mixture"]
    late[0] += ", which is corrected before subtracting it"
    assert [entry.warnings for entry in ingested("source/test")[0].entries] == [late] * 20


def test_a_gain_mismatch_between_vocals_and_mixture_gets_a_warning():
    entry, _ = one_song(vocals=2 * V, mixture=V + A)
    assert entry.warnings[0].startswith(
        ("the mixture holds vocals at 0.5", "the mixture holds vocals at 0.49")
    )


@pytest.mark.parametrize(
    ("accompaniment", "other", "warned"), [(D + B, {}, 0), (D + B + A, {"other": A}, 1), (A, {"other": A}, 1)]
)
def test_an_accompaniment_beside_its_instruments_is_counted_once(accompaniment, other, warned):
    entry, corpus = one_song(vocals=V, drums=D, bass=B, accompaniment=accompaniment)
    assert_songs(corpus, {"s": {"vocals": V, "drums": D, "bass": B, **other}})
    assert len(entry.warnings) == warned


def test_every_broken_file_is_named_and_nothing_is_stored(workspace):
    source = write("source", pairs("abcde"))
    write(source, {"a/vocals.wav": V * np.nan}, subtype="FLOAT")
    write(source, {"b/vocals.wav": "no audio", "c/vocals.wav": (source / "c/vocals.wav").read_bytes()[:1000]})
    (source / "d/vocals.wav").unlink()
    (source / "d/vocals.wav").symlink_to("gone.wav")
    with pytest.raises(UserError) as refusal:
        prepared(source)
    lines = str(refusal.value).splitlines()[1:]
    assert [f"{name}/vocals.wav" in line for name, line in zip("abcd", lines, strict=True)] == [True] * 4
    assert "not numbers" in lines[0]
    assert not (workspace.root / "data/versions").exists()


@pytest.mark.parametrize(
    "copy",
    [{"vocals.flac": V, "inst.flac": D + B}, {"vocals.wav": V, "drums.wav": D, "bass.wav": B}],
    ids=["another format", "other stems"],
)
def test_the_same_audio_in_two_splits_is_refused(copy):
    write("source/train/a", {"vocals.wav": V, "accompaniment.wav": D + B})
    write("source/test/b", copy)
    with pytest.raises(UserError, match="test/b: the same audio is in two splits, here and as train/a"):
        prepared("source")


def test_a_lossy_duplicate_in_another_split_gets_a_warning():
    smooth = {name: resample(samples, RATE, 44_100) for name, samples in {"vocals": V, "inst": A}.items()}
    write("source", {f"train/a/{name}.wav": samples for name, samples in smooth.items()}, 44_100)
    write("source", {f"valid/b/{name}.mp3": samples / 2 for name, samples in smooth.items()}, 44_100)
    write("source", pairs(["valid/c"], 9, seconds=1))
    assert ingested("source")[0].warnings == [
        "valid/b: it seems to be the same audio as train/a: remove one if so."
    ]


VOCALS, BAND = (noise(seed, seconds=6) for seed in (20, 21))


@pytest.mark.parametrize(
    ("split", "vocals", "band", "warning"),
    [
        ("valid", -VOCALS, -BAND, "be the same audio as train/a: remove one if so"),
        ("valid", VOCALS[:, 12_345:], BAND[:, 12_345:] / 2, "be the same audio as train/a, 1.5 s earlier"),
        ("valid", noise(22, seconds=6), BAND, "share its accompaniment with train/a: keep both in one split"),
        ("train", VOCALS[:, 3001:] / 2, BAND[:, 3001:] / 2, "be the same audio as train/a, 0.4 s earlier"),
        ("train", noise(22, seconds=6), BAND, None),
    ],
    ids=["inverted", "an excerpt", "one stem", "within a split", "one stem within a split"],
)
def test_audio_that_songs_share_is_found(split, vocals, band, warning):
    files = {"train/a/vocals.wav": VOCALS, "train/a/inst.wav": BAND} | pairs(["valid/c"], seconds=6)
    write("source", files | {f"{split}/b/vocals.wav": vocals, f"{split}/b/inst.wav": band})
    found = ingested("source")[0].warnings
    assert [text.startswith(f"{split}/b: it seems to {warning}") for text in found] == [True] * bool(warning)


def test_a_copy_in_the_same_split_is_left_out():
    found, corpus = ingested(write("source", pairs(["test/a"]) | pairs(["test/b"])))
    assert [song.name for song in corpus.songs()] == ["a"]
    assert found.warnings == ["test/b: it is a copy of a, and is left out."]


def test_the_last_block_of_a_long_signal_counts():
    silence = np.zeros((2, 2 * signal_checks.BLOCK + 5), np.float32)
    late = silence.copy()
    late[1, -1] = -0.5
    assert signal_checks.is_silent(silence)
    assert not signal_checks.is_silent(late)
    assert not signal_checks.signals_match(late, silence, lossy=False)
    assert signal_checks.difference_db(late, late / 2) == pytest.approx(-6.02, abs=0.01)
    assert decoded_cache._to_pcm([silence, late]).dtype == np.int16
    np.testing.assert_array_equal(decoded_cache._to_pcm([silence, late / 3]), [silence, late / 3])


@pytest.mark.parametrize("frames", [1, 5, 40])
def test_a_fingerprints_peaks_are_those_of_scipys_filter(frames):
    levels = np.random.default_rng(0).random((frames, 30))
    expected = maximum_filter1d(levels, 2 * fingerprints.PEAK_REACH + 1, axis=0)
    np.testing.assert_array_equal(fingerprints._highest_nearby(levels), expected)
