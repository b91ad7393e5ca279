"""Common names for stems, splits and folders."""

from svs.data.corpus import Split
from svs.data.stems import ACCOMPANIMENT, MIXTURE, OTHER, VOCALS

IGNORE = "ignore"


def _table(names: dict[str, str]) -> dict[str, str]:
    return {phrase.replace("_", " "): stem for stem, phrases in names.items() for phrase in phrases.split()}


STEM_WORDS = _table(
    {
        VOCALS: """vocals vocal vox voc vocs voice voices singing singer choir harmonies bv bvs bgv bgvs
            adlibs acapella acappella a_cappella a_capella gesang voix voz voce вокал 人声 ボーカル 보컬""",
        ACCOMPANIMENT: """accompaniment accompaniments accomp accom instrumental instrumentals instruments
            instrum karaoke backing_track novocals novocal novox минус 伴奏 반주""",
        MIXTURE: "mixture mixtures mixdown full_mix",
        "drums": """drums drum drumkit kick bass_drum snare hihat hi_hat tom toms cymbals overheads
            percussion perc""",
        "bass": "bass bass_guitar bass_gtr bass_synth synth_bass",
        "guitar": "guitar guitars gtr gtrs",
        "piano": "piano",
        OTHER: """other others keys keyboard keyboards organ synth synths strings violin cello brass horns
            wind woodwinds sax saxophone trumpet flute""",
        IGNORE: "linear_mixture click metronome",
    }
)
# These count only where nothing above is in the name: "backing" is a stem, "backing vocals" another.
WEAK_WORDS = _table(
    {
        ACCOMPANIMENT: "backing background music inst instr acc",
        MIXTURE: "mix mixes mixed master original",
        OTHER: "fx sfx pad pads",
    }
)
NEGATIONS = {"no", "non", "without", "minus", "off", "sans", "ohne", "sin"}
QUALIFIERS = set(
    """lead ld main backing back background bg harmony double dbl male female dry wet electric elec acoustic
    rhythm solo only stem stems track tracks take comp final mix bus in out top bottom l r left right di amp
    isolated copy file files path filename""".split()  # noqa: SIM905
)

SPLIT_WORDS: dict[str, Split] = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("valid", "validation", "val", "dev"), "valid"),
    **dict.fromkeys(("test", "testing", "eval", "evaluation"), "test"),
}
# Generic folder names that identify no song, as in `Song/stems/vocals.wav`.
PLAIN_FOLDERS = {
    "stems",
    "sources",
    "audio",
    "audio files",
    "multitrack",
    "multitracks",
    "wav",
    "flac",
    "mp3",
}

LOSSLESS = (
    ".wav",
    ".wave",
    ".flac",
    ".aif",
    ".aiff",
    ".aifc",
    ".w64",
    ".rf64",
    ".bwf",
    ".caf",
    ".wv",
    ".ape",
)
LOSSY = (".mp3", ".m4a", ".mp4", ".aac", ".ogg", ".oga", ".opus", ".wma", ".webm", ".mka", ".ac3")
AUDIO = LOSSLESS + LOSSY
