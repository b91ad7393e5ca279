import urllib.error
import urllib.request
from pathlib import Path

import numpy as np
import pytest

from svs.audio.limits import TooLongError
from svs.audio.read import read_audio
from tests.audio.helpers import encode, piped, save, snr_db, tones
from tests.serving.live_server import SONG, decoded, encoded, until, unzipped


def assert_refused(reply, status, cause):
    assert (reply.status_code, reply.headers["X-Model-Version"]) == (status, "7"), reply.text
    assert cause in reply.json()["error"]


def test_a_zip_of_all_stems(server):
    reply = server.client.separate()
    assert (reply.headers["Content-Type"], reply.headers["X-Model-Version"]) == ("application/zip", "7")
    stems = unzipped(reply.content)
    assert list(stems) == ["vocals.wav", "accompaniment.wav"]
    np.testing.assert_allclose(list(stems.values()), [SONG * 0.25, SONG * 0.75], atol=1e-6)
    until(lambda: not any(Path("scratch").iterdir()))


@pytest.mark.parametrize(
    ("kind", "media", "decibels"), [("wav", "wav", 100), ("flac", "flac", 100), ("mp3", "mpeg", 20)]
)
def test_one_stem_in_each_format(server, kind, media, decibels):
    reply = server.client.separate(stem="accompaniment", format=kind)
    assert reply.headers["Content-Type"] == f"audio/{media}"
    assert reply.headers["Content-Disposition"] == f'attachment; filename="song.accompaniment.{kind}"'
    assert snr_db(SONG * 0.75, decoded(reply.content)) > decibels


def test_a_master_comes_back_as_mp3_at_the_bit_rate_that_was_asked_for(server):
    reply = server.client.separate(
        encoded(tones(192_000, 96_000), 96_000), stem="vocals", format="mp3", mp3_bitrate=96
    )
    assert "resampled to 48000 Hz" in reply.headers["X-Warning"]
    assert len(reply.content) * 8 / 2000 == pytest.approx(96, rel=0.05)
    assert snr_db(tones(96_000, 48_000) / 4, decoded(reply.content)) > 20


def test_no_repeated_option_is_dropped_in_silence(server):
    reply = server.client.separate(stem=["accompaniment", "vocals"], format=["mp3", "flac"])
    assert list(unzipped(reply.content)) == ["accompaniment.flac", "vocals.flac"]
    assert reply.headers["X-Warning"] == "Only the last format is used."


def test_a_compressed_uploads_format_is_detected_from_its_content(server):
    upload = encode("song.mp3", SONG, 8000, codec_options={"b": "64k"}).read_bytes()
    assert snr_db(SONG / 4, decoded(server.client.separate(upload, "a.m3u8", stem="vocals").content)) > 20


def test_a_stem_that_would_clip_is_returned_as_float_with_a_warning(server):
    reply = server.client.separate(encoded(SONG * 10), stem="vocals", format="flac")
    assert (reply.headers["Content-Type"], "would clip" in reply.headers["X-Warning"]) == ("audio/wav", True)
    np.testing.assert_allclose(decoded(reply.content), SONG * 2.5, atol=1e-6)
    reply = server.client.separate(encoded(SONG * 10), stem="vocals", format="flac", clip_mode="rescale")
    assert reply.headers["Content-Type"] == "audio/flac"
    np.testing.assert_allclose(decoded(reply.content), SONG * 2, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("../../up.wav", '="up.vocals.wav"'),
        ("C:\\music\\a.wav", '="a.vocals.wav"'),
        ("-i;$(x).wav", '="i___x_.vocals.wav"'),
        ('a"\r\nX-B: c.wav', '="a_22_0D_0AX-B_ c.vocals.wav"'),
        ("歌.wav", "*=utf-8''%E6%AD%8C.vocals.wav"),
        ("x" * 3000, f'="{"x" * 60}.vocals.wav"'),
    ],
    ids=lambda text: ascii(text[:12]),
)
def test_the_uploaded_file_name_is_sanitised(server, name, given):
    reply = server.client.separate(name=name, stem="vocals")
    assert reply.headers["Content-Disposition"].endswith(given)
    until(lambda: not server.service.slots.taken)
    assert not list(Path().rglob("*.wav"))


def test_what_is_not_audio_gets_415(server, model):
    song = save("on the server.wav", SONG).resolve()
    uploads = {
        b"": "is empty",
        b"<html>" * 99: "is not audio",
        f"ffconcat version 1.0\nfile '{song}'\n".encode(): "is not audio",
        encoded()[:-10]: "is truncated",
        encoded(kind="FLAC", subtype="PCM_16")[:-10]: "is truncated",
        encoded(SONG * np.nan): "holds samples that are not numbers",
    }
    for upload, cause in uploads.items():
        assert_refused(server.client.separate(upload), 415, f"The upload {cause}")
    assert not model.begun.is_set()


def test_a_url_in_an_uploaded_playlist_is_not_fetched(server):
    address = server.client.base_url.join("/v2")  # the test's own server, which counts its requests
    playlist = f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{address}\n#EXT-X-ENDLIST\n"
    assert_refused(server.client.separate(playlist.encode(), "list.m3u8"), 415, "is not audio")
    assert "server_metadata" not in server.client.get("/metrics").text


def test_bad_options_and_forms(server):
    client, song = server.client, encoded()
    assert_refused(client.separate(stem="vocal"), 422, "Did you mean 'vocals'?")
    assert_refused(client.separate(format="ogg"), 422, "'wav', 'flac' or 'mp3'")
    assert_refused(client.separate(stems="vocals"), 422, "stems")
    assert_refused(client.separate(mp3_bitrate=128), 422, "Add format=mp3")
    assert_refused(client.separate(format="mp3", mp3_bitrate=128_000), 422, "mp3_bitrate")
    assert_refused(client.separate(encoded(rate=100)), 422, "100 Hz")
    assert_refused(client.post("/v1/separate", content=song), 415, "multipart/form-data")
    assert_refused(client.post("/v1/separate", files={"audio": song}), 422, "'audio'")
    assert_refused(client.post("/v1/separate", files=[("file", song)] * 2), 422, "extra field")
    assert_refused(client.post("/v1/separate", files={"file": song}, data={"stem": "vocals"}), 422, "URL")
    form = {"Content-Type": "multipart/form-data; boundary=b"}
    unclosed = b'--b\r\nContent-Disposition: form-data; name="file"\r\n\r\n' + song
    assert_refused(client.post("/v1/separate", content=unclosed, headers=form), 400, "ends before")
    assert_refused(client.post("/v1/separate", content=song, headers=form), 422, "no file")
    assert_refused(client.post("/v1/separate", content=b"--b\r\n\0:", headers=form), 400, "malformed")
    assert_refused(client.get("/v1/separate"), 405, "Not Allowed")
    assert_refused(client.get("/nowhere"), 404, "Not Found")
    until(lambda: not server.service.slots.taken)


def test_too_many_bytes_get_413_before_they_are_read(start):
    client = start(max_megabytes=0.1).client
    with client.begin(bytes(200_000), share=0.01) as connection:
        assert connection.recv(12) == b"HTTP/1.1 413"

    def unannounced():
        yield b'--b\r\nContent-Disposition: form-data; name="file"\r\n\r\n'
        yield bytes(200_000)

    form = {"Content-Type": "multipart/form-data; boundary=b"}
    assert_refused(client.post("/v1/separate", content=unannounced(), headers=form), 413, "over 0.1 MB")


def test_a_client_that_sends_all_before_it_reads_still_gets_the_refusal(start):
    url = str(start(max_megabytes=0.1).client.base_url.join("/v2/models/svs/infer"))
    with pytest.raises(urllib.error.HTTPError, match="413"):
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, bytes(30_000_000))


def test_too_long_a_song_gets_413_before_it_is_separated(start, model):
    client = start(max_seconds=2.0).client
    unstated = piped("flac", np.zeros((2, 60 * 8000)), 8000)
    for upload in (encoded(tones(16_001, 8000)), unstated):
        assert_refused(client.separate(upload), 413, "limit of 2 seconds")
    assert_refused(client.separate(encoded(tones(100_000, 192_000, 8), 192_000)), 413, "limit of 0.5 seconds")
    assert not model.begun.is_set()
    assert client.separate(encoded(tones(16_000, 8000))).status_code == 200


def test_a_song_past_every_limit_is_told_the_lowest(start):
    flac = bytearray(encoded(kind="FLAC", subtype="PCM_16"))
    flac[22:26] = (25 * 3600 * 8000).to_bytes(4)  # its header's count of samples
    client = start().client
    for reply in (client.separate(bytes(flac)), client.submit(bytes(flac))):
        assert_refused(reply, 413, "limit of 900 seconds")
    Path("day.flac").write_bytes(flac)
    with pytest.raises(TooLongError, match=r"limit of 18\.6 hours"):  # all that is read into memory
        read_audio(Path("day.flac"))


def test_a_model_exception_gets_a_generic_500_and_frees_the_slot(start, model, caplog):
    client = start(queue=0).client
    model.extra = lambda chunks: 1 / 0
    assert_refused(client.separate(), 500, "Its log has the cause")
    until(lambda: "ZeroDivisionError" in caplog.text)
    model.extra = lambda chunks: 0
    assert client.separate().status_code == 200
