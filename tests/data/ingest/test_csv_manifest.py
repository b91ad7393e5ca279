import pytest

from svs.errors import UserError
from tests.data.helpers import assert_songs, ingested, noise, splits_of, write

FILES = {"é/1.wav": noise(0), "é/2.wav": noise(1), "b/1.wav": noise(2), "b/2.wav": noise(3)}
SONGS = {
    "Café": {"vocals": FILES["é/1.wav"], "accompaniment": FILES["é/2.wav"]},
    "007": {"vocals": FILES["b/1.wav"], "accompaniment": FILES["b/2.wav"]},
}
WIDE = "track,split,vocals,accompaniment\nCafé,train,é/1.wav,é/2.wav\n007,valid,b/1.wav,b/2.wav\n"
LONG = """Song,Set,Stem,File
Café,Train,Lead Vox,é/1.wav
007,Validation,vocals,b/1.wav
Café,Train,Instrumental,é/2.wav
007,Validation,no_vocals,b/2.wav
"""

FORMS = {
    "a row a song": WIDE,
    "a row a file": LONG,
    "a title typed twice": LONG.replace("Café,Train,Instrumental", "CAFÉ\u00a0,Train,Instrumental"),
    "a byte-order mark and CRLF": WIDE.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": WIDE.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": WIDE.encode("utf-16-be"),
    "a Windows code page": WIDE.encode("cp1252"),
    "an old Mac": WIDE.replace("\n", "\r").encode("mac_roman"),
    "semicolons": "sep=;\n" + WIDE.replace(",", ";"),
    "a title and empty rows": "Our vocals,,,\n,,,\n\n" + WIDE.replace("\n007", "\n,,,\n007") + ",,,\n",
    "spaces and quotes": WIDE.replace(",", " , ").replace("b/1.wav ", '"b/1.wav"'),
    "Windows paths": WIDE.replace("/", "\\").replace(",b", ",.\\b"),
    "other headings": WIDE.replace("track,split,vocals,accompaniment", "Title,SET,vocals_path,Inst File"),
    "more columns": WIDE.replace("\n", ",x,y\n").replace("x,y", "notes,year", 1),
    "a heading for the split that is not known": WIDE.replace("split", "Teil"),
    "decomposed accents": WIDE.replace("é", "e\u0301"),
    "two sheets joined": WIDE.replace("007", "track,split,vocals,accompaniment\n007"),
}  # fmt: skip


def read(text):
    return ingested(write("source", FILES | {"songs.csv": text}) / "songs.csv")


@pytest.mark.parametrize("form", FORMS)
def test_a_csv_manifest_is_read_in_any_encoding_and_dialect(form):
    found, corpus = read(FORMS[form])
    assert_songs(corpus, SONGS)
    assert splits_of(corpus) == {"Café": "train", "007": "valid"}
    assert found.warnings == []


def test_names_and_splits_may_be_left_out_and_paths_be_absolute(tmp_path):
    corpus = read(f"vocals,accompaniment\n{tmp_path}/source/b/1.wav,{tmp_path}/source/b/2.wav\n")[1]
    assert list(splits_of(corpus).values()) == ["train"]
    assert_songs(corpus, {"b": SONGS["007"]})


def test_an_empty_cell_is_a_missing_stem():
    found, corpus = read(WIDE.replace("b/1.wav", "N/A"))
    assert_songs(corpus, SONGS | {"007": {"accompaniment": FILES["b/2.wav"]}})
    assert found.warnings == ["valid/007: it has no vocals (taken as silence)."]


def test_a_column_of_singer_names_is_not_mistaken_for_file_paths():
    found, corpus = read(WIDE.replace("\n", ",Anna\n").replace("Anna", "singer", 1))
    assert_songs(corpus, SONGS)
    assert found.warnings == ["songs.csv, the column 'singer' names no file, and is left out."]


def test_duplicate_rows_and_rows_without_files_get_a_warning():
    found, corpus = read(LONG + "Café,Train,Lead Vox,é/1.wav\nTotal,,,\n")
    assert_songs(corpus, SONGS)
    assert [warning.split(",")[1] for warning in found.warnings] == [
        " line 6 repeats an earlier one",
        " line 7 names no file",
    ]


def test_audio_missing_from_the_manifest_gets_a_warning():
    found, _ = ingested(write("source", FILES | {"manifest.csv": WIDE, "c/vocals.wav": noise(4)}))
    assert found.warnings == ["Left out because manifest.csv does not list it: c/vocals.wav."]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WIDE.replace("b/2", "b/3"), "line 3: there is no file 'b/3.wav'"),
        (WIDE.replace("valid", "vaild"), "line 3: there is no split 'vaild'. Did you mean 'valid'"),
        (WIDE.replace("007,valid", "Café,train"), "line 3: another song is already called 'Café'"),
        (WIDE.replace("007", "Hello, you"), "line 3: there are more cells than columns"),
        (LONG.replace("007", "", 1), "line 3: the track has no name"),
        (LONG.replace("Lead Vox", ""), "line 2: 'é/1.wav' has no stem"),
        (WIDE.partition("\n")[2], "has no header row"),
        ("", "has no header row"),
        (b"PK\x03\x04\xff\x00", "line 1: this is not Unicode text"),
        ("track,vocals\nCafé,b/1.wav\n".encode("cp1252"), "line 2: this is not Unicode text"),
        (WIDE.partition("\n")[0], "lists no audio files"),
    ],
)
def test_manifest_errors_give_the_line_number(text, message):
    with pytest.raises(UserError, match=message):
        read(text)
