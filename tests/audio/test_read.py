import os
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import av
import numpy as np
import psutil
import pytest

from svs.audio.limits import LimitError, NotAudioError, TooLongError, TruncatedError
from svs.audio.read import open_audio, read_audio
from svs.errors import UserError
from tests.audio.helpers import encode, mux, piped, save, snr_db, tones

SONG = tones(48_001, 48_000)
STEPS = {"PCM_U8": 2**-7, "PCM_S8": 2**-7, "PCM_16": 2**-15, "PCM_24": 2**-23, "PCM_32": 2**-23}
LOSSLESS = [
    *(("WAV", subtype) for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")),
    *((container, "PCM_24") for container in ("WAVEX", "RF64", "W64", "AIFF", "CAF", "AU", "FLAC")),
    *(("AIFF", "FLOAT"), ("AIFF", "PCM_S8"), ("WAVEX", "FLOAT"), ("FLAC", "PCM_16")),
]
CBR = {"codec_options": {"b": "192k"}}
VBR = {"codec_options": {"flags": "+qscale", "global_quality": "236"}}  # LAME's -V 2
INDEX_FIRST = {"options": {"movflags": "+faststart"}}
COMPRESSED = {
    "cbr.mp3": CBR,
    "vbr.mp3": VBR,
    "aac.m4a": CBR | INDEX_FIRST,
    "index last.m4a": CBR,
    "alac.m4a": {"codec": "alac"},
    "song.opus": CBR | {"codec": "libopus"},
    "opus.webm": CBR | {"codec": "libopus"},
    "flac.ogg": {"codec": "flac"},
    "song.wv": {},
    "mu-law.wav": {"codec": "pcm_mulaw"},
    "video.mp4": CBR | INDEX_FIRST | {"picture": "video"},
    "video.mkv": {"picture": "video", "codec": "flac"},
    "video.avi": {"picture": "video", "codec": "pcm_s16le"},
    "cover.mp3": CBR | {"picture": "cover", "tags": {"title": "歌"}},
    "cover.m4a": CBR | {"picture": "cover", "tags": {"title": "歌"}},
    "cover.flac": {"picture": "cover", "tags": {"title": "歌"}},
}


def cut(path, share):
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    return path


def assert_is_song(path, decibels=20, frames=48_001):
    samples, rate = read_audio(path)
    assert (samples.shape, samples.dtype, rate) == ((2, frames), np.float32, 48_000)
    assert snr_db(SONG, samples[:, :48_001]) > decibels


def length_of(name):
    """AAC comes in whole frames of 1024 samples."""
    return 47 * 1024 if name.endswith((".m4a", ".mp4")) and name != "alac.m4a" else 48_001


@pytest.mark.parametrize(("container", "subtype"), LOSSLESS)
def test_uncompressed_and_flac_audio_is_read_exactly_and_truncation_is_detected(container, subtype):
    path = save("song", SONG, 48_000, format=container, subtype=subtype)
    samples, rate = read_audio(path)
    assert rate == 48_000
    np.testing.assert_allclose(samples, SONG, rtol=0, atol=STEPS.get(subtype, 0))
    for share in (0.999, 0.5):
        with pytest.raises(TruncatedError, match="song is truncated"):
            read_audio(cut(path, share))


@pytest.mark.parametrize("name", COMPRESSED)
def test_compressed_audio_keeps_its_length_and_truncation_is_detected(name):
    path = encode(name, SONG, 48_000, **COMPRESSED[name])
    assert_is_song(path, frames=length_of(name))
    for share in (0.9, 0.7):
        with pytest.raises(TruncatedError, match=name):
            read_audio(cut(path, share))


@pytest.mark.parametrize("name", ["song.flac", "song.mp3", "song.m4a", "song.opus"])
def test_corruption_in_the_middle_of_a_file_is_detected(name):
    content = bytearray(encode(name, np.tile(SONG, 5), rate=48_000).read_bytes())
    content[len(content) // 2 : len(content) // 2 + 3000] = bytes(3000)
    Path(name).write_bytes(content)
    with pytest.raises(TruncatedError):
        read_audio(Path(name))


def test_vorbis_is_read_and_a_missing_last_page_is_detected():
    path = save("song.ogg", SONG, 48_000, format="OGG", subtype="VORBIS")
    assert_is_song(path)
    content = path.read_bytes()
    for end in (len(content) - 1, content.rfind(b"OggS")):
        path.write_bytes(content[:end])
        with pytest.raises(TruncatedError, match="closing page"):
            read_audio(path)


def test_chained_ogg_is_read_past_its_first_song():
    path = save("song.ogg", np.tile(SONG, 8), 48_000, format="OGG", subtype="VORBIS")
    second = save("second.ogg", np.tile(SONG, 8), 48_000, format="OGG", subtype="VORBIS")
    path.write_bytes(path.read_bytes() + second.read_bytes())
    assert read_audio(path)[0].shape[-1] == pytest.approx(16 * 48_001, abs=2048)


@pytest.mark.parametrize(
    ("name", "how"), [("bare.mp3", VBR | {"options": {"write_xing": "0"}}), ("bare.aac", {})]
)
def test_a_stream_with_no_index_is_read_whole_with_its_padding(name, how):
    # Loud at first, so that a length guessed from the first frames falls far short.
    loud = np.random.default_rng(0).normal(0, 0.2, SONG.shape).astype(np.float32)
    path = encode(name, np.hstack([loud, *[SONG / 1000] * 5]), 48_000, **how)
    assert 0 <= read_audio(path)[0].shape[-1] - 6 * 48_001 < 2400
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(TruncatedError):
        read_audio(path)


def test_an_mp3_truncated_at_a_frame_boundary_is_detected_by_its_frame_count():
    path = encode("song.mp3", SONG, 48_000, **CBR)
    path.write_bytes(path.read_bytes()[:-576])
    with pytest.raises(TruncatedError, match="42 of its 43 frames"):
        read_audio(path)


@pytest.mark.parametrize(
    "tail", [b"TAG" + b"\xff" * 125, b"LYRICSBEGIN" + b"la" * 900 + b"LYRICS200", bytes(3000)], ids=len
)
def test_trailing_mp3_tags_are_not_treated_as_corruption(tail):
    path = encode("song.mp3", SONG, 48_000, **CBR)
    path.write_bytes(path.read_bytes() + tail)
    assert snr_db(SONG, read_audio(path)[0][:, :48_001]) > 20


@pytest.mark.parametrize("container", ["wav", "flac", "au", "aiff", "w64", "matroska"])
def test_a_piped_file_without_a_length_header_is_read_completely(container):
    codec = "flac" if container == "matroska" else None
    Path("piped").write_bytes(piped(container, SONG, 48_000, codec=codec))
    assert_is_song(Path("piped"), 80)


def test_a_wav_with_an_odd_sized_chunk_and_trailing_tags_is_read():
    content = save("song.wav", SONG, 48_000).read_bytes()
    start = content.index(b"data")
    body = content[8:start] + b"note\3\0\0\0abc\0" + content[start:] + b"LIST\4\0\0\0INFO"
    Path("song.wav").write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    assert_is_song(Path("song.wav"), 200)


def test_a_stem_file_gives_its_first_track_which_is_the_mixture():
    mux("song.stem.mp4", [SONG, tones(48_001, 8000)], 48_000, **CBR)
    assert_is_song(Path("song.stem.mp4"), frames=length_of(".mp4"))


def test_a_real_stem_file(real_data):
    samples, rate = read_audio(next((real_data / "musdb-sample").rglob("*.stem.mp4")))
    assert (samples.shape, rate) == ((2, 300_032), 44_100)


@pytest.mark.parametrize("source", ["a.flac", "a.mp3", "a.m4a"])
def test_the_format_is_detected_from_content_not_from_the_file_name(source):
    path = encode(source, SONG, 48_000, **CBR)
    names = [
        "A.WAV",
        "a.raw",
        "a.m3u8",
        "a",
        "-i.mp3",
        "%03d.jpg",
        "concat:a|b",
        "歌 é.txt",
        os.fsdecode(b"\xe9.ogg"),
    ]
    for name in names:
        path = path.rename(name)
        assert_is_song(path, frames=length_of(source))


@pytest.mark.parametrize("name", ["song.flac", "song.wv"])
def test_surround_keeps_the_order_of_its_channels(name):
    song = tones(5000, channels=6)
    np.testing.assert_allclose(read_audio(encode(name, song))[0], song, atol=1e-6)


def test_samples_beyond_full_scale_are_kept():
    np.testing.assert_array_equal(read_audio(save("hot.wav", SONG * 5))[0], SONG * 5)


@pytest.mark.parametrize(
    "playlist",
    [
        "ffconcat version 1.0\nfile original.wav\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nsong.mp3\n#EXT-X-ENDLIST\n",
    ],
    ids=["concat", "hls"],
)
def test_a_playlist_is_not_audio(playlist):
    save("original.wav", SONG)
    encode("song.mp3", SONG)
    Path("list.m3u8").write_text(playlist)
    with pytest.raises(NotAudioError, match="is not audio"):
        read_audio(Path("list.m3u8"))


def test_files_without_audio_are_rejected_with_the_name_and_cause():
    Path("empty.wav").touch()
    Path("text.mp3").write_text("These are the lyrics.\n" * 100)
    mux("mute.mp4", [], picture="video")
    save("none.wav", SONG[:, :0])
    save("nan.wav", np.array([[0, np.nan]]))
    causes = {"empty.wav": "is empty", "text.mp3": "is not audio", "mute.mp4": "has no sound track"}
    causes |= {"none.wav": "has no samples", "nan.wav": "holds samples that are not numbers"}
    for name, cause in causes.items():
        with pytest.raises(NotAudioError, match=f"{name} {cause}"):
            read_audio(Path(name))
    with pytest.raises(UserError, match="There is no file absent"):
        read_audio(Path("absent"))


@pytest.mark.parametrize(
    ("rate", "channels", "cause"),
    [(3999, 1, "3999 Hz"), (384_001, 1, "384001 Hz"), (8000, 33, "33 channels")],
)
def test_a_sample_rate_or_channel_count_beyond_the_limits_is_rejected(rate, channels, cause):
    with pytest.raises(LimitError, match=cause):
        open_audio(save("song.wav", tones(100, rate, channels), rate))


@pytest.mark.parametrize(("rate", "channels"), [(4000, 32), (384_000, 1)])
def test_the_limits_themselves_are_allowed(rate, channels):
    assert read_audio(save("song.wav", tones(100, rate, channels), rate))[0].shape == (channels, 100)


def test_more_than_a_day_is_refused_from_the_header():
    header = save("day.wav", SONG[:1, :0], 4000, subtype="PCM_U8").read_bytes()
    size = 4000 * 24 * 3600 + 2
    with Path("day.wav").open("wb") as file:  # sparse, so it takes no space
        file.write(b"RIFF" + struct.pack("<I", size + 36) + header[8:40] + struct.pack("<I", size))
        file.truncate(44 + size)
    with pytest.raises(TooLongError, match="24 hours"):
        open_audio(Path("day.wav"))


def test_a_file_of_unknown_length_stops_at_the_limit_and_leaves_no_file_open():
    Path("long.flac").write_bytes(piped("flac", np.zeros((2, 20 * 48_000)), 48_000))
    before = psutil.Process().open_files()
    blocks = []
    with pytest.raises(TooLongError, match="3 seconds"):
        blocks.extend(open_audio(Path("long.flac"), seconds=3).blocks())
    assert sum(block.shape[-1] for block in blocks) == 2 * 2**16
    assert {file.path for file in psutil.Process().open_files()} == {file.path for file in before}


def test_an_mp4_that_is_cut_in_the_head_of_a_fragment_is_refused():
    fragments = {"movflags": "empty_moov", "frag_duration": "200000"}
    path = encode("song.mp4", SONG, 48_000, options=fragments)
    assert read_audio(path)[0].shape[-1] >= 48_001
    content = path.read_bytes()
    path.write_bytes(content[: content.rindex(b"moof") + 30])
    with pytest.raises(TruncatedError, match="bytes are missing"):
        read_audio(path)


def test_a_joined_file_keeps_the_rate_and_channels_of_its_first_part():
    first = encode("first.aac", SONG, 48_000)
    second = encode("second.aac", tones(24_000, 24_000, 1), 24_000)
    Path("joined.aac").write_bytes(first.read_bytes() + second.read_bytes())
    samples, rate = read_audio(Path("joined.aac"))
    frames = read_audio(first)[0].shape[-1] + 2 * read_audio(second)[0].shape[-1]
    assert (samples.shape, rate) == ((2, frames), 48_000)


def test_damage_that_ffmpeg_only_logs_is_found_each_time_and_in_the_right_thread():
    whole = encode("whole.mkv", np.tile(SONG, 10), 48_000, codec="flac")
    Path("cut.mkv").write_bytes(whole.read_bytes())
    damaged = cut(Path("cut.mkv"), 0.9)

    def is_refused(path):
        try:
            read_audio(path)
        except TruncatedError:
            return True
        return False

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(is_refused, [damaged, damaged, whole] * 4)) == [True, True, False] * 4
    assert (av.logging.get_level(), av.logging.get_skip_repeated()) == (None, True)


def test_a_plain_wav_is_read_without_loading_ffmpeg():
    save("song.wav", SONG)
    program = (
        "import sys; from pathlib import Path; from svs.audio.read import open_audio\n"
        "song = open_audio(Path('song.wav')); song.tags(); list(song.blocks()); print('av' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


@pytest.mark.parametrize("tags", [1, 2])
@pytest.mark.parametrize("frames", [4096, 70_001])
def test_a_flac_between_id3_tags_is_read_whole(tags, frames):
    path = save("song.flac", tones(frames), format="FLAC", subtype="PCM_16")
    expected, plain = read_audio(path)[0], path.read_bytes()
    in_front = (b"ID3\x03\0\0\0\0\x02\0" + bytes(256)) * tags
    path.write_bytes(in_front + plain + b"TAG" + b"Rain".ljust(125, b"\0"))
    np.testing.assert_array_equal(read_audio(path)[0], expected)
    path.write_bytes(in_front + plain[:-500])
    with pytest.raises(UserError, match="truncated"):
        read_audio(path)


@pytest.mark.parametrize("stated", [0, 1000, 500_000])
def test_a_song_is_read_whole_whatever_length_its_header_estimates(stated, monkeypatch):
    song = tones(200_000)
    path = save("song.wav", song, 44_100)
    audio = open_audio(path)
    estimated = replace(audio, header=replace(audio.header, frames=stated, exact=False))
    monkeypatch.setattr("svs.audio.read.open_audio", lambda *_, **__: estimated)
    np.testing.assert_array_equal(read_audio(path)[0], song)
