from pathlib import Path

import av
import numpy as np
import pytest
import soundfile

from svs.audio.read import open_audio, read_audio
from svs.audio.tags import Cover, Tags, write_tags
from svs.models.folder import save_model
from tests.audio.helpers import cover_image, encode, save, tones
from tests.commands import svs
from tests.separation.fake_models import small_model

TAGS = {"title": "夜 = night; -y", "artist": "Åse", "album_artist": "A & B", "track": "3", "mood": "calm"}


@pytest.fixture(autouse=True)
def _model(workspace):
    save_model(small_model(), Path("model"))


def tagged(name, channels=2, cover=True):
    tags = TAGS | {"replaygain_track_gain": "-7 dB"}
    codec = "flac" if name.endswith(".ogg") else None
    picture = "cover" if cover else None
    encode(name, tones(9001, 16_000, channels) / 8, 16_000, codec=codec, tags=tags, picture=picture)
    return name


def separated(song, *options):
    done = svs("separate", song, "--model", "model", "--backend", "torch", "--json", *options)
    return Path(done.json["outputs"][0])


def probed(path):
    """The tags and the pictures, as FFmpeg finds them."""
    with av.open(path) as container:
        tags = {name.lower(): value for name, value in container.metadata.items()}
        return tags, [bytes(next(container.demux(stream))) for stream in container.streams.video]


@pytest.mark.parametrize("song", ["song.mp3", "song.flac"])
@pytest.mark.parametrize("options", [[], ["--int24"], ["--flac"], ["--mp3"]], ids=str)
def test_a_stem_has_the_songs_tags_and_cover_and_the_same_samples_as_without(song, options):
    stem = separated(tagged(song), *options)
    assert probed(stem) == (TAGS | {"title": f"{TAGS['title']} (vocals)"}, [cover_image()])

    plain = separated(save("untagged.wav", *read_audio(Path(song))), *options)
    assert probed(plain) == ({}, [])
    assert np.array_equal(read_audio(stem)[0], read_audio(plain)[0])
    assert np.array_equal(soundfile.read(stem)[0], soundfile.read(plain)[0])


@pytest.mark.parametrize(("song", "cover"), [("song.m4a", True), ("song.ogg", False), ("song.wav", False)])
def test_tags_are_read_from_other_formats(song, cover):
    stem = separated(tagged(song, cover=cover), "--flac")
    with soundfile.SoundFile(stem) as file:
        assert (file.title, file.artist) == (f"{TAGS['title']} (vocals)", TAGS["artist"])
    assert (open_audio(stem).tags().cover is not None) == cover


def test_a_wav_is_probed_only_if_it_may_have_tags(monkeypatch):
    song = save("song.wav", tones(9001, 16_000) / 8, 16_000)
    with monkeypatch.context() as patch:
        patch.delattr("svs.audio.ffmpeg.open_container")
        assert open_audio(song).tags() == Tags()
    write_tags(song, Tags({"artist": "Åse"}))  # after the samples
    assert open_audio(song).tags().text == {"artist": "Åse"}


def test_a_surround_flac_keeps_its_speakers_beside_the_tags():
    song = Path(tagged("song.flac", channels=6))
    stem = open_audio(separated(song, "--flac"))
    assert stem.channel_mask() == open_audio(song).channel_mask() != 0
    assert stem.tags().text["artist"] == TAGS["artist"]


def test_a_png_cover_is_carried():
    song = encode("song.mp3", tones(9001, 16_000) / 8, 16_000, options={"id3v2_version": "0"})
    cover = Cover("image/png", 24, 16, cover_image("PNG"))
    write_tags(song, Tags({}, cover))
    assert open_audio(separated(song, "--flac")).tags().cover == cover


def test_a_tag_that_is_not_utf8_does_not_stop_the_song():
    song = encode("song.wav", tones(9001, 16_000), 16_000, tags={"artist": "Ase"})
    song.write_bytes(song.read_bytes().replace(b"Ase\0", b"\xc5se\0"))
    assert open_audio(song).tags().text == {"artist": "\ufffdse"}
