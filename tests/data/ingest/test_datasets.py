"""Published data sets as they unpack, and stem files with labels."""

import io
import json
import struct
from importlib.util import find_spec
from pathlib import Path

import pytest

from svs.audio.stem_box import stem_labels
from svs.data.ingest.layouts.detect import find_tracks
from svs.data.ingest.sources import open_source
from svs.errors import UserError
from svs.workspace import Workspace
from tests.data.helpers import assert_songs, ingested, noise, settings_for, write, write_stem_file, zipped
from tests.songs import RATE

STEMS = [noise(seed) for seed in range(5)]


def found_in(source, **data):
    data = settings_for(source, **data).data
    with open_source(Workspace.current(), data) as opened:
        return find_tracks(opened, data)


def box(name, body):
    return struct.pack(">I4s", 8 + len(body), name) + body


def labels_box(labels):
    text = json.dumps({"stems": [{"name": name} for name in labels]}, ensure_ascii=False)
    return box(b"udta", box(b"stem", text.encode()))


def header_with(labels):
    return box(b"ftyp", b"M4A ") + box(b"mdat", bytes(99)) + box(b"moov", labels_box(labels))


def test_the_labels_of_a_real_stem_file():
    (example,) = Path(find_spec("stempeg").origin).parent.glob("data/*.stem.mp4")
    with example.open("rb") as file:
        assert stem_labels(file) == ["Drums", "Bass", "Other", "Vox"]


def test_labels_in_any_script_are_read():
    labels = ["ボーカル", "Голос", "Clavé"]
    assert stem_labels(io.BytesIO(header_with(labels))) == labels


@pytest.mark.parametrize("size", [b"\0\0\0\0moov", b"\0\0\0\1moov"], ids=["to the end", "64 bits"])
def test_the_other_ways_to_give_a_boxs_size(size):
    body = labels_box(["Drums"])
    long_size = struct.pack(">Q", 16 + len(body)) if size[3] else b""
    assert stem_labels(io.BytesIO(box(b"ftyp", b"M4A ") + size + long_size + body)) == ["Drums"]


def test_a_cut_header_has_no_labels():
    header = header_with(["Drums"])
    assert {stem_labels(io.BytesIO(header[:end])) for end in range(len(header))} == {None}


def test_streams_are_taken_by_their_labels(tmp_path):
    path = tmp_path / "mus/train/a.stem.mp4"
    write_stem_file(path, [sum(STEMS[:4]), *STEMS[:4]], RATE)
    # FFmpeg's own `udta` box is replaced by one of the same size, so that no offset changes.
    content = path.read_bytes()
    start = content.index(b"udta") - 4
    (size,) = struct.unpack_from(">I", content, start)
    labels = {"stems": [{"name": name} for name in ("Drums", "Pad", "Vocals", "FX")]}
    body = json.dumps(labels, separators=(",", ":")).encode().ljust(size - 16)
    path.write_bytes(content[:start] + box(b"udta", box(b"stem", body)) + content[start + size :])
    assert path.stat().st_size == len(content)
    expected = {"drums": STEMS[0], "other": STEMS[1] + STEMS[3], "vocals": STEMS[2]}
    assert_songs(ingested(zipped(tmp_path / "mus"))[1], {"a": expected})


@pytest.mark.parametrize(
    ("labels", "stems", "warning"),
    [
        (["Drums", "Bass", "Guitar", "Vox"], ["drums", "bass", "other", "vocals"], None),
        (["Drums", "Bass", "Synths", "Lead"], ["drums", "bass", "other", "other"], "a.stem.mp4 (stream 4)"),
        (["A", "B", "C", "D"], ["drums", "bass", "other", "vocals"], "calls its streams A, B, C, D"),
    ],
)
def test_labels_that_leave_the_vocals_in_doubt_get_a_warning(labels, stems, warning):
    found = found_in(write("source", {"a.stem.mp4": header_with(labels)}))
    assert {part.stream: part.stem for part in found.tracks[0].parts} == dict(enumerate(["mixture", *stems]))
    assert [warning in text for text in found.warnings] == [True] * bool(warning)


def dsd100(halves):
    files = {}
    for half, song in halves.items():
        files[f"DSD100/Mixtures/{half}/{song}/mixture.wav"] = ""
        files |= {f"DSD100/Sources/{half}/{song}/{stem}.wav": "" for stem in ("bass", "vocals")}
    return write("source", files)


@pytest.mark.parametrize(("below", "files"), [("", 3), ("DSD100", 3), ("DSD100/Sources", 2)])
def test_dsd100_trains_on_dev(below, files):
    found = found_in(dsd100({"Dev": "051 - A - Rain", "Test": "001 - B - Snow"}) / below)
    songs = {track.name: (track.place.split, len(track.parts)) for track in found.tracks}
    assert songs == {"051 - A - Rain": ("train", files), "001 - B - Snow": ("test", files)}
    assert found.warnings == []


def test_dev_beside_train_is_the_validation_split():
    found = found_in(dsd100({"Dev": "Rain", "Train": "Snow"}))
    assert {track.name: track.place.split for track in found.tracks} == {"Rain": "valid", "Snow": "train"}


def medleydb(instruments, metadata_folder="Audio/Band_Rain"):
    song, files = "Audio/Band_Rain/Band_Rain", {}
    lines = ["artist: The Band", "has_bleed: 'no'", "stem_dir: Band_Rain_STEMS", "stems:"]
    for number, (instrument, samples) in enumerate(zip(instruments, STEMS, strict=True), 1):
        files[f"{song}_STEMS/Band_Rain_STEM_0{number}.wav"] = samples
        files[f"{song}_RAW/Band_Rain_RAW_0{number}_01.wav"] = samples
        lines += [
            f"  S0{number}:",
            f"    filename: Band_Rain_STEM_0{number}.wav",
            f"    instrument: {instrument}",
        ]
    files[f"{metadata_folder}/Band_Rain_METADATA.yaml"] = "\n".join(lines)
    return write("source", files | {f"{song}_MIX.wav": sum(STEMS)})


INSTRUMENTS = ["female singer", "[male rapper, vocalists]", "bass drum", "double bass", "bass clarinet"]


@pytest.mark.parametrize("metadata_folder", ["Audio/Band_Rain", "Metadata"])
def test_medleydb_is_read_by_its_instruments(metadata_folder):
    source = medleydb(INSTRUMENTS, metadata_folder)
    found, corpus = ingested(source)
    stems = {"vocals": STEMS[0] + STEMS[1], "drums": STEMS[2], "bass": STEMS[3], "other": STEMS[4]}
    assert_songs(corpus, {"Band_Rain": stems})
    assert {file.parent.name for file in found.left_out} == {"Band_Rain_RAW"}
    assert found_in(source).tracks[0].group == "The Band"


def test_medleydb_takes_own_names_and_reports_a_missing_stem():
    source = medleydb(INSTRUMENTS)
    (track,) = found_in(source, stem_names={"winds": ["clarinet"]}).tracks
    assert [part.file.stem for part in track.parts if part.stem == "winds"] == ["Band_Rain_STEM_05"]
    next(source.rglob("*STEM_02.wav")).unlink()
    with pytest.raises(UserError, match=r"lists .*STEM_02.wav, which is not in its folder"):
        found_in(source)


@pytest.mark.parametrize("header", ["instrum,path", "type,path"])
def test_an_msst_list_is_of_unrelated_files(header, tmp_path):
    files = {"a/1.wav": "vocals", "a/2.wav": "drums", "b/1.wav": "vocals"}
    rows = [f"{stem},{tmp_path}/source/{file}" for file, stem in files.items()]
    source = write("source", dict.fromkeys(files, "") | {"list.csv": "\n".join([header, *rows])})
    found = found_in(source / "list.csv")
    tracks = {track.name: [part.stem for part in track.parts] for track in found.tracks}
    assert tracks == {"a - 1": ["vocals"], "2": ["drums"], "b - 1": ["vocals"]}


def test_a_column_of_instrumentals_may_be_called_instrum():
    source = write("source", {"1.wav": "", "2.wav": "", "s.csv": "song,vocals,instrum\nRain,1.wav,2.wav"})
    (track,) = found_in(source / "s.csv").tracks
    assert [part.stem for part in track.parts] == ["vocals", "accompaniment"]
