"""The audit on real clips with planted faults: `python benchmarks/audit.py FOLDER MODEL [--split valid]`.

FOLDER holds `<split>/<clip>/{vocals,accompaniment}.flac`, and MODEL must have trained on none of the split's
clips. The audit's limits are chosen on `valid`, from what `--levels` prints; `test` is only reported.
"""

import argparse
import hashlib
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from svs.audio import Samples
from svs.audio.convert import fit_length
from svs.data.corpus import Corpus
from svs.data.ingest.scan import scan_source
from svs.data.stems import ACCOMPANIMENT, VOCALS
from svs.data.versions.store import DvcStore, decoded_folder
from svs.environment import configure_process
from svs.evaluation import audit
from svs.models.folder import load_model
from svs.separation.separator import Separator
from svs.settings.schema import DataSettings, SeparateSettings
from svs.workspace import Workspace

BLEED = 10 ** (-12 / 20)
VOICE, INSTRUMENTS = audit.FAULT_OF[ACCOMPANIMENT], audit.FAULT_OF[VOCALS]


def planted(vocals: Samples, band: Samples, other_vocals: Samples) -> dict[str, tuple]:
    """Each case's vocals, accompaniment and the fault that the audit should name."""
    second_voice = fit_length(other_vocals, band.shape[1])
    second_voice = second_voice * (np.linalg.norm(vocals) / np.linalg.norm(second_voice))
    return {
        "None": (vocals, band, None),
        "Swapped stems": (band, vocals, "swapped"),
        "The vocals bleed into the accompaniment at −12 dB": (vocals, band + BLEED * vocals, VOICE),
        "The accompaniment bleeds into the vocals at −12 dB": (vocals + BLEED * band, band, INSTRUMENTS),
        "Another vocal track is summed into the accompaniment": (vocals, band + second_voice, VOICE),
        "The full mix as the accompaniment": (vocals, band + vocals, VOICE),
        "The full mix as the vocals": (vocals + band, band, INSTRUMENTS),
        "Harder: that other vocal track at −12 dB": (vocals, band + BLEED * second_voice, VOICE),
    }


def run(corpus: Corpus, separator: Separator, show_levels: bool) -> None:
    songs, separated = corpus.songs(), {}

    def separate(samples: Samples, rate: int) -> dict[str, Samples]:
        if (key := hashlib.sha256(samples.tobytes()).digest()) not in separated:
            separated[key] = separator.separate(samples, rate)
        return separated[key]

    flagged, named, sure = Counter(), Counter(), Counter()
    levels = defaultdict(list)
    for index, song in enumerate(songs):
        separated.clear()
        own = (corpus.stem(song, stem) for stem in (VOCALS, ACCOMPANIMENT))
        for case, (vocals, band, fault) in planted(*own, corpus.stem(songs[index - 1], VOCALS)).items():
            stems = {VOCALS: vocals, ACCOMPANIMENT: band}
            findings = audit.audit_song(separate, stems, song.sample_rate)
            flagged[case] += bool(findings)
            sure[case] += any(finding.sure for finding in findings)
            named[case] += bool(findings) and findings[0].fault == fault
            for stem, found in (
                audit.measure(separate, stems, song.sample_rate) if show_levels else {}
            ).items():
                levels[case, stem].append(f"{found.level_db:.0f}{'b' * found.is_bleed}")
    print("| Planted fault | Flagged | As sure | Named rightly |\n|---|--:|--:|--:|")
    for case, count in flagged.items():
        share = f"{count} of {len(songs)} ({count / len(songs):.0%})"
        print(f"| {case} | {share} | {sure[case]} | {named[case]} |")
    for (case, stem), values in levels.items():
        print(f"{case}; {stem}, dB (b is bleed):", *sorted(values, key=lambda text: int(text.rstrip("b"))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("model", type=Path)
    parser.add_argument("--split", default="test", choices=["valid", "test"])
    parser.add_argument("--levels", action="store_true", help="also print what the model hears in each stem")
    options = parser.parse_args()
    model = load_model(options.model)
    with tempfile.TemporaryDirectory() as folder:
        workspace = Workspace(Path(folder))
        with DvcStore(workspace).locked():
            found = scan_source(workspace, DataSettings(source=str(options.data / options.split)))
        print(*found.warnings, sep="\n")
        corpus = Corpus("", decoded_folder(workspace), found.manifest)
        if {song.digest for song in corpus.songs()} & set(model.provenance.trained_on):
            parser.error("the model trained on some of these clips")
        run(corpus, Separator(model, SeparateSettings(backend="torch")), options.levels)


if __name__ == "__main__":
    configure_process()
    main()
