import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile
from PIL import Image

from svs.audio.ffmpeg import find_ffmpeg
from svs.audio.read import open_audio, read_audio
from svs.audio.tags import Cover, Tags, write_tags
from svs.models.folder import save_model
from tests.audio.helpers import encode, ffmpeg, save, tones
from tests.commands import svs
from tests.separation.fake_models import small_model

TAGS = {"title": "夜 = night; -y", "artist": "Åse", "album_artist": "A & B", "track": "3", "mood": "calm"}


@pytest.fixture(autouse=True)
def _model(workspace):
    save_model(small_model(), Path("model"))


def tagged(name, channels=2, cover=True):
    Image.new("RGB", (24, 16), "red").save("cover.jpg")
    picture = ["-i", "cover.jpg", "-map", "0", "-map", "1", "-c:v", "copy", "-disposition:v", "attached_pic"]
    tags = TAGS | {"replaygain_track_gain": "-7 dB"}
    text = [word for item in tags.items() for word in ("-metadata", "=".join(item))]
    ffmpeg("-i", save("plain.wav", tones(9001, 16_000, channels) / 8, 16_000), *picture * cover, *text, name)
    return name


def separated(song, *options):
    done = svs("separate", song, "--model", "model", "--backend", "torch", "--json", *options)
    return Path(done.json["outputs"][0])


def probed(path):
    command = [find_ffmpeg().ffprobe, "-v", "error", "-show_format", "-of", "json", path]
    tags = json.loads(subprocess.check_output(command))["format"].get("tags", {})
    return {name.lower(): value for name, value in tags.items()}


@pytest.mark.parametrize("song", ["song.mp3", "song.flac"])
@pytest.mark.parametrize("options", [[], ["--int24"], ["--flac"], ["--mp3"]], ids=str)
def test_a_stem_has_the_songs_tags_and_cover_and_the_same_samples_as_without(song, options):
    stem = separated(tagged(song), *options)
    assert probed(stem) == TAGS | {"title": f"{TAGS['title']} (vocals)"}
    assert ffmpeg("-i", stem, "-an", "-c", "copy", "-f", "image2pipe", "-") == Path("cover.jpg").read_bytes()

    plain = separated(save("untagged.wav", *read_audio(Path(song))), *options)
    assert probed(plain) == {}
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
        patch.delattr("svs.audio.tags.find_ffmpeg")
        assert open_audio(song).tags() == Tags()
    write_tags(song, Tags({"artist": "Åse"}))  # after the samples
    assert open_audio(song).tags().text == {"artist": "Åse"}


def test_a_surround_flac_keeps_its_speakers_beside_the_tags():
    song = Path(tagged("song.flac", channels=6))
    stem = open_audio(separated(song, "--flac"))
    assert stem.channel_mask() == open_audio(song).channel_mask() != 0
    assert stem.tags().text["artist"] == TAGS["artist"]


def test_a_png_cover_is_carried_by_an_ffmpeg_that_cannot_decode_it():
    Image.new("RGB", (24, 16), "red").save("cover.png")
    song = encode("song.mp3", tones(9001, 16_000) / 8, "-id3v2_version 0", 16_000)
    write_tags(song, Tags({}, cover := Cover("image/png", 24, 16, Path("cover.png").read_bytes())))
    carried = open_audio(separated(song, "--flac")).tags().cover
    assert (carried.media_type, carried.data) == (cover.media_type, cover.data)
