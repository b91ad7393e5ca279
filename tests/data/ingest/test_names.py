import pytest

from svs.data.ingest.names.parse import StemNames

STEM_LABELS = {
    "vocals": ["vocals", "VOCALS", "vOcAlS", "Vocal", "vox", "Lead Vox", "LeadVox2", "backing vocals", "BV 2",
               "a cappella", "Vocals (dry)", "Vocals (Mix)", "vocal mix", "vocals copy",
               "人声", "ｖｏｃａｌｓ"],
    "accompaniment": ["Instrumental", "no_vocals", "No Vocals", "noVocals", "without-vocals", "karaoke",
                      "backing", "Backing Track", "inst", "instrumental mix", "off vocal"],
    "mixture": ["mixture", "Mix", "full mix", "Master", "final mix"],
    "drums": ["Drums", "Kick In", "bass drum", "Hi-Hat"],
    "bass": ["Bass DI", "bass guitar", "synth_bass"],
    "guitar": ["ElecGtr1", "Acoustic Guitar"],
    "other": ["Other", "synth", "strings"],
    "ignore": ["linear_mixture", "no_drums", "Click"],
}  # fmt: skip


@pytest.mark.parametrize(("stem", "labels"), STEM_LABELS.items())
def test_common_file_names_map_to_their_stem(stem, labels):
    assert {label: StemNames({}).alone(label) for label in labels} == dict.fromkeys(labels, stem)


@pytest.mark.parametrize(
    ("label", "stem", "title"),
    [
        ("Song - Vocals", "vocals", "Song"),
        ("Song – Instrumental", "accompaniment", "Song"),
        ("Artist - Song 2 - Lead Vocals", "vocals", "Artist - Song 2"),
        ("Song (Vocals)", "vocals", "Song"),
        ("Song (No Vocals)", "accompaniment", "Song"),
        ("1_Song_(Instrumental)", "accompaniment", "1_Song"),
        ("song_01_no_vocals", "accompaniment", "song_01"),
        ("Oh No - Vocals", "vocals", "Oh No"),
        ("Piano Man - Vocals (Anna)", "vocals", "Piano Man"),
        ("Song (Piano Version) - Drums", "drums", "Song (Piano Version)"),
        ("Song (Instrumental) - Drums", "drums", "Song (Instrumental)"),
        ("My Voice_accompaniment", "accompaniment", "My Voice"),
        ("Ocean Drums - Mix", "mixture", "Ocean Drums"),
        ("Bass - Mix", "mixture", "Bass"),
        ("Voice - Inst", "accompaniment", "Voice"),
        ("vocals_Song", "vocals", "Song"),
        ("Vocals - Song", "vocals", "Song"),
        ("Drum Song - Erhu", "erhu", "Drum Song"),
    ],
)
def test_a_label_is_split_into_title_and_stem(label, stem, title):
    reading = StemNames({}).read(label)
    assert (reading.stem, reading.title) == (stem, title)


def test_custom_names_take_precedence_and_unused_ones_are_reported():
    names = StemNames(
        {"vox": ["Anna", "take*"], "synth": "Moog [2]", "choir": ["backing vocals"], "bass": ["tuba"]}
    )
    labels = ["anna", "Song - ANNA", "Take 3", "moog [2]", "Backing Vocals", "Hosanna"]
    assert [names.read(label).stem for label in labels] == [*["vocals"] * 3, "synth", "choir", "hosanna"]
    assert list(names.unused) == ["tuba"]
