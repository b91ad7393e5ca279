"""Helpers that generate test audio and save it in various formats."""

import io
from pathlib import Path
from types import SimpleNamespace

import av
import numpy as np
import soundfile
from PIL import Image


def tones(frames=44_100, rate=44_100, channels=2):
    """`(channels, samples)`: each channel a sweep of its own, so that a swap or a delay shows."""
    time, pitch = np.arange(frames) / rate, 200 + 37 * np.arange(channels)[:, None]
    return (0.5 * np.cos(2 * np.pi * pitch * (time + 0.2 * np.sin(time)))).astype(np.float32)


def save(path, samples, rate=44_100, **options):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        soundfile.write(file, samples.T, rate, **{"format": "WAV", "subtype": "FLOAT"} | options)
    return path


def encode(name, samples, rate=44_100, **how):
    """Save with FFmpeg, in the format that the name's suffix stands for. `how` is as in `mux`."""
    container = "mp4" if Path(name).suffix == ".m4a" else None  # PyAV lets no cover into the other
    mux(str(name), [samples], rate, container=container, **how)
    return Path(name)


def piped(container, samples, rate=44_100, **how):
    """What FFmpeg writes to a pipe, where it cannot go back to fill in a length."""
    content = io.BytesIO()
    mux(SimpleNamespace(write=content.write), [samples], rate, container=container, **how)
    return content.getvalue()


def mux(
    target,
    tracks,
    rate=44_100,
    *,
    container=None,
    options=None,
    codec=None,
    codec_options=None,
    sample_format=None,
    layout=None,
    tags=None,
    picture=None,
):
    """Write each of `tracks` as a stream, the last one as the default. `picture` is "video" or "cover"."""
    with av.open(target, "w", container, container_options=options) as output:
        output.metadata.update(tags or {})
        streams = []
        for samples in tracks:
            speakers = layout or f"{len(samples)}c"
            stream = output.add_stream(
                codec or output.default_audio_codec, rate, codec_options, layout=speakers
            )
            formats = [each.name for each in stream.codec_context.codec.audio_formats]
            stream.format = sample_format or next((each for each in formats if "32" in each), formats[0])
            streams.append(stream)
        if len(streams) > 1:
            streams[-1].disposition = av.stream.Disposition.default
        if picture:
            _mux_picture(output, picture)
        for stream, samples in zip(streams, tracks, strict=True):
            interleaved = np.ascontiguousarray(samples.T, np.float32).reshape(1, -1)
            for start in range(0, samples.shape[1], 4096):
                piece = interleaved[:, start * len(samples) : (start + 4096) * len(samples)]
                frame = av.AudioFrame.from_ndarray(piece, "flt", stream.layout.name)
                frame.rate = rate
                frame.pts = start
                output.mux(stream.encode(frame))
            output.mux(stream.encode(None))


def cover_image(kind="JPEG"):
    content = io.BytesIO()
    Image.new("RGB", (24, 16), "red").save(content, kind)
    return content.getvalue()


def _mux_picture(output, picture):
    if picture == "video":
        stream = output.add_stream("mpeg4", 1, width=32, height=32)
        frame = av.VideoFrame.from_image(Image.new("RGB", (32, 32)))
        output.mux(stream.encode(frame) + stream.encode(None))
    else:
        stream = output.add_stream("mjpeg", 1, width=24, height=16, pix_fmt="yuvj420p")
        stream.disposition = av.stream.Disposition.attached_pic
        packet = av.Packet(cover_image())
        packet.stream = stream
        packet.pts = 0
        output.mux(packet)


def snr_db(reference, estimate):
    """The signal-to-noise ratio of `estimate`, in dB."""
    return 10 * np.log10(np.sum(reference**2) / (np.sum((reference - estimate) ** 2) + 1e-20))
