"""Common names for stems, splits and folders."""

from typing import Literal

from svs.data.corpus import Split
from svs.data.stems import ACCOMPANIMENT, BACKING, LEAD, MIXTURE, OTHER, VOCALS

Side = Literal["left", "right"]

IGNORE = "ignore"


def stem_table(names: dict[str, str]) -> dict[str, str]:
    """Each name with its stem. Names are separated by spaces, and an underscore joins the words of one."""
    return {phrase.replace("_", " "): stem for stem, phrases in names.items() for phrase in phrases.split()}


_ACAPELLA = "acapella acapellas acappella acappellas accapella a_cappella a_capella"
# A studio's terms for a voice. Unlike "voice" or "singing", they hardly ever end a song's title.
VOCAL_TERMS = stem_table(
    {VOCALS: f"vocals vocal vox voc vocs bv bvs bgv bgvs adlib adlibs ad_libs {_ACAPELLA}"}
)
STEM_WORDS = VOCAL_TERMS | stem_table(
    {
        VOCALS: """voice voices singing singer singers vocalist vocalists choir choirs harmonies vocoder
            gesang voix voz voce вокал 人声 ボーカル 보컬""",
        ACCOMPANIMENT: """accompaniment accompaniments accomp accom instrumental instrumentals instruments
            instrum karaoke backing_track novocals novocal novox vocalless минус 伴奏 반주""",
        MIXTURE: "mixture mixtures mixdown full_mix",
        "drums": """drums drum drumkit kick bass_drum snare hihat hi_hat tom toms cymbals overheads
            percussion perc""",
        "bass": "bass bass_guitar bass_gtr bass_synth synth_bass",
        "guitar": "guitar guitars gtr gtrs",
        "piano": "piano",
        OTHER: """other others keys keyboard keyboards organ synth synths strings violin cello brass horns
            wind woodwinds sax saxophone trumpet flute music_box""",
        IGNORE: "linear_mixture click metronome",
    }
)
# These count only where nothing above is in the name: "backing" is a stem, "backing vocals" another.
WEAK_WORDS = stem_table(
    {
        ACCOMPANIMENT: "backing background music inst instr acc",
        MIXTURE: "mix mixes mixed master original original_mix original_version album_version",
        OTHER: "fx sfx pad pads",
    }
)
# These count only as a whole name: "Alto 2" is a singer or a saxophone, "Alto Flute" is neither.
VOICE_PARTS = stem_table(
    {
        VOCALS: """soprano sopranos mezzo alto altos tenor tenors baritone lv harmony rap rapper chant chants
            shout shouts scream screams whisper whispers oohs aahs ahhs"""
    }
)
# Voices by their name that may as well be instruments.
DOUBTFUL_VOICES = {"vocoder", *VOICE_PARTS} - {"lv"}
# What tells the lead from the backing vocals, in the name of a file that is known to be vocals.
ROLE_WORDS = stem_table(
    {
        LEAD: "lead leads ld lv main solo soloist melody",
        BACKING: """backing backings back backup backups background backgrounds bg bkg bck bv bvs bgv bgvs
            harmony harmonies harm harms choir choirs group gang crowd vocalists oohs aahs ahhs""",
    }
)
LIKELY_BACKING = set(
    "adlib adlibs lib libs vocoder beatboxing sfx sample chant chants soprano alto tenor".split()  # noqa: SIM905
)
# A file with such a name is all of a song's vocals or all of its band, so two of them are two songs.
WHOLE_SONG_WORDS = {*stem_table({VOCALS: _ACAPELLA}), "instrumental", "instrumentals", "karaoke"}
COLLECTIONS = WHOLE_SONG_WORDS - {"instrumental"}  # as folders, these never hold the tracks of one song

# Beside its mixture alone, a file with one of these unknown names is the accompaniment, and no guess.
BACKING_TRACKS = {"playback", "halbplayback", "minus", "minus_one", "tv", "tv_track", "base", "pista"}

NEGATIONS = set(
    "no non without wo minus off remove removed sans ohne sin senza sem zonder utan uten uden bez без".split()  # noqa: SIM905
)
VOCAL_REMOVALS = {"removed", "remove", "removal", "muted", "mute", "off", "less"}  # after the stem's name
QUALIFIERS = set(
    """lead ld main backing back background bg harmony double dbl male female dry wet electric elec acoustic
    rhythm solo only stem stems track tracks take comp final mix bus in out top bottom l r left right di amp
    isolated copy file files path filename""".split()  # noqa: SIM905
)
# How a file was made, as in "Instrumental Version".
EXPORT_WORDS = {"version", "ver", "official", "studio", "custom", "bounce", "export", "render", "print"}
# What tells the tracks of one instrument apart: a microphone, its place, a section of the song.
PART_WORDS = set(
    """mic mics microphone room close far near amb ambience top bottom di amp dyn con mono stereo hi lo high
    low dt lead backing harmony double rhythm clean verse chorus bridge intro outro hook neumann shure akg
    sennheiser royer ribbon condenser dynamic""".split()  # noqa: SIM905
)
SIDES: dict[str, Side] = {"l": "left", "left": "left", "r": "right", "right": "right"}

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
