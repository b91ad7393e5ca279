"""An audit of a corpus by ear: a model separates each stem, and should find nothing in it but that stem."""

from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import numpy as np

from svs.audio import Samples
from svs.data.corpus import Split
from svs.data.ingest.signal_checks import BLEED_GAIN, analysis_signal, find_overlap, is_silent
from svs.data.stems import ACCOMPANIMENT, VOCALS
from svs.settings import StrictModel
from svs.storage.files import atomic_file
from svs.workspace import Workspace

Fault = Literal["swapped", "voice_in_accompaniment", "instruments_in_vocals"]
Separate = Callable[[Samples, int], Mapping[str, Samples]]

DESCRIPTIONS: dict[Fault, str] = {
    "swapped": "swapped stems",
    "voice_in_accompaniment": "voice in the accompaniment",
    "instruments_in_vocals": "instruments in the vocals",
}
FAULT_OF: dict[str, Fault] = {VOCALS: "instruments_in_vocals", ACCOMPANIMENT: "voice_in_accompaniment"}

EDITION = 2  # increment when the same song and model would give other findings
BLOCK_SECONDS = 0.5
PASSAGE_BLOCKS = 16  # a fault must last: every model errs for a moment
SWAPPED_DB = -3.0  # more than half of each stem is the other
QUIET_STEM = 0.01  # a stem counts as at least this share of the song's energy, so its noise is no fault
# The level of the wrong sound, relative to its stem, from which a song is flagged. `benchmarks/audit.py`
# shows how they were chosen. What is also heard in the song's other stem is bleed, and certain much sooner.
LIMITS_DB = {VOCALS: -11.0, ACCOMPANIMENT: -5.0}
BLEED_LIMIT_DB = -24.0
DOUBT = "Listen before you trust these: a model hears the same in some clean songs, and a weak one in many."


class Finding(StrictModel):
    fault: Fault
    stem: str  # the one to listen to
    second: float  # at which the wrong sound is loudest
    level_db: float  # of the wrong sound relative to the stem, in the worst passage
    # It needs no trust in a fine judgement: the files show the bleed too, or each stem is mostly the other.
    sure: bool = False

    @property
    def description(self) -> str:
        minutes, seconds = divmod(int(self.second), 60)
        return f"{DESCRIPTIONS[self.fault]} at {minutes}:{seconds:02} ({self.level_db:z.0f} dB)"


class FlaggedSong(StrictModel):
    name: str
    split: Split
    digest: str
    findings: list[Finding]  # the worst first

    @property
    def sure(self) -> bool:
        return any(finding.sure for finding in self.findings)


class AuditReport(StrictModel):
    model: str
    songs: int  # how many were audited
    flagged: list[FlaggedSong]  # those with a sure finding first, then the worst
    notes: list[str]  # reasons to doubt the result
    left_out: bool = False  # whether the flagged songs are left out of the data version

    @property
    def sure(self) -> list[FlaggedSong]:
        return [song for song in self.flagged if song.sure]

    @property
    def doubtful(self) -> list[FlaggedSong]:
        return [song for song in self.flagged if not song.sure]

    @property
    def summary(self) -> str:
        if not self.flagged:
            return f"No fault was found in {self.songs} songs."
        summary = f"A sure fault was found in {len(self.sure) or 'none'} of {self.songs} songs."
        if self.doubtful:
            summary += f" The model alone suspects {len(self.doubtful)}{' more' * bool(self.sure)}."
        return f"{summary} All of these are left out." if self.left_out else summary


class Measurement(StrictModel):
    """What a model hears of the other stem in one stem."""

    level_db: float
    second: float
    is_bleed: bool  # whether it is the very audio of the song's other stem


def audit_song(separate: Separate, stems: Mapping[str, Samples], rate: int) -> list[Finding]:
    """The faults of a song, the worst first. `stems` are vocals and accompaniment, `(channels, samples)`."""
    heard = measure(separate, stems, rate)
    findings = [
        Finding(
            fault=FAULT_OF[stem], stem=stem, second=found.second, level_db=found.level_db, sure=found.is_bleed
        )
        for stem, found in heard.items()
        if found.level_db > (BLEED_LIMIT_DB if found.is_bleed else LIMITS_DB[stem])
    ]
    findings.sort(key=lambda finding: -finding.level_db)
    if len(findings) == 2 and findings[-1].level_db > SWAPPED_DB:
        return [findings[0].model_copy(update={"fault": "swapped", "sure": True})]
    return findings


def measure(separate: Separate, stems: Mapping[str, Samples], rate: int) -> dict[str, Measurement]:
    """A measurement for each of the two stems that is not silent."""
    block = round(BLOCK_SECONDS * rate)
    energies = {stem: _block_energies(samples, block) for stem, samples in stems.items()}
    floor = QUIET_STEM * sum(_passages(energy).mean() for energy in energies.values())
    holder = _holder_of_bleed(stems, rate)
    measured = {}
    for stem, other in ((VOCALS, ACCOMPANIMENT), (ACCOMPANIMENT, VOCALS)):
        if is_silent(stems[stem]):
            continue
        wrong = _block_energies(separate(stems[stem], rate)[other], block)
        own = _passages(energies[stem])
        # In a pause, a stem is judged by its usual level: a breath is not all instruments.
        shares = _passages(wrong) / np.maximum(own, max(own.mean(), floor))
        worst = int(shares.argmax())
        loudest = worst + int(wrong[worst : worst + PASSAGE_BLOCKS].argmax())
        measured[stem] = Measurement(
            level_db=round(float(10 * np.log10(shares[worst] + 1e-12)), 1),
            second=loudest * BLOCK_SECONDS,
            is_bleed=stem == holder,
        )
    return measured


def _block_energies(samples: Samples, block: int) -> np.ndarray:
    power = np.einsum("cs,cs->s", samples, samples)
    return np.add.reduceat(power, np.arange(0, len(power), block), dtype=np.float64)


def _passages(energies: np.ndarray) -> np.ndarray:
    """The energy of the passage that starts at each block. A short song is one passage."""
    return np.convolve(energies, np.ones(min(PASSAGE_BLOCKS, len(energies))), "valid")


def _holder_of_bleed(stems: Mapping[str, Samples], rate: int) -> str | None:
    """The stem that holds the other's audio, if one does."""
    overlap = find_overlap(*(analysis_signal(stems[stem], rate) for stem in (VOCALS, ACCOMPANIMENT)))
    if overlap is None or abs(overlap.gain) < BLEED_GAIN:
        return None
    return ACCOMPANIMENT if overlap.second_holds_first else VOCALS


def audit_folder(workspace: Workspace) -> Path:
    return workspace.root / "cache" / "audit"


def save_report(workspace: Workspace, version: str, report: AuditReport) -> None:
    """Keep a data version's latest audit, for the dashboard."""
    with atomic_file(audit_folder(workspace) / f"{version}.json") as draft:
        draft.write_text(report.model_dump_json(), encoding="utf-8")


def report_time(workspace: Workspace, version: str) -> str:
    """When the report that `read_report` gives was saved."""
    saved = (audit_folder(workspace) / f"{version}.json").stat().st_mtime
    return datetime.fromtimestamp(saved, UTC).isoformat(timespec="milliseconds")


def read_report(workspace: Workspace, version: str) -> AuditReport | None:
    try:
        return AuditReport.model_validate_json((audit_folder(workspace) / f"{version}.json").read_bytes())
    except (OSError, ValueError):
        return None
