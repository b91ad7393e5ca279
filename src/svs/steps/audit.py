"""Auditing data with a model: for `svs data check`, for the dashboard, and to leave flagged songs out."""

import logging
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pydantic import TypeAdapter

from svs import progress
from svs.data.corpus import Corpus, Song
from svs.data.ingest.check import CheckReport, check
from svs.data.ingest.scan import SourceScan
from svs.data.ingest.sources import SYNTHETIC, version_named
from svs.data.stems import ACCOMPANIMENT, VOCALS, with_derived
from svs.data.versions.index import open_manifest, open_version
from svs.data.versions.store import decoded_folder
from svs.errors import UserError
from svs.evaluation import audit
from svs.evaluation.audit import AuditReport, Finding, FlaggedSong
from svs.registry import CHAMPION
from svs.registry.reference import default_name, open_model
from svs.settings import Settings
from svs.settings.schema import fingerprint
from svs.steps.model_stem_names import with_model_stem_names
from svs.steps.vocal_parts import needs_vocal_parts
from svs.storage.checksums import read_entry, write_entry
from svs.workspace import Workspace

if TYPE_CHECKING:
    from svs.models.base import SeparationModel
    from svs.separation.separator import Separator

log = logging.getLogger(__name__)

_FINDINGS = TypeAdapter(list[Finding])


class AuditedCheck(CheckReport):
    audit: AuditReport | None  # None if there is no model to audit with


@dataclass
class Auditor:
    """A model that audits songs. Each song's findings are cached, so only new songs are separated."""

    workspace: Workspace
    settings: Settings
    model: "SeparationModel[Any]"
    label: str
    report: AuditReport | None = None  # of the latest audit

    @cached_property
    def key(self) -> str:
        """The same for two auditors exactly when they would flag the same."""
        from svs.models.folder import model_digest

        return fingerprint(audit.EDITION, model_digest(self.model), self.settings.separate.model_dump())

    @cached_property
    def _separator(self) -> "Separator":
        from svs.separation.separator import Separator

        return Separator(self.model, self.settings.separate, self.settings.device, self.workspace)

    def audit(self, corpus: Corpus) -> AuditReport:
        songs = corpus.own_songs()
        flagged = [
            FlaggedSong(name=song.name, split=song.split, digest=song.digest, findings=findings)
            for song in progress.counted(songs, len(songs), "auditing song")
            if (findings := self._findings(corpus, song))
        ]
        flagged.sort(key=lambda song: (not song.sure, -song.findings[0].level_db))
        notes = self._doubts(corpus, len(flagged))
        self.report = AuditReport(model=self.label, songs=len(songs), flagged=flagged, notes=notes)
        return self.report

    def review(self, found: SourceScan) -> SourceScan:
        """Audit a source's songs. With `data.audit.leave_out`, the result lacks those that are flagged."""
        with progress.part(0.9, 0.9):
            report = self.audit(Corpus("", decoded_folder(self.workspace), found.manifest))
        if not (self.settings.data.audit.leave_out and report.flagged):
            return found
        if self.is_synthetic_on_real(found.manifest.synthetic) and not self.settings.data.audit.model:
            note = f"No song is left out by the audit, because {self.label} was trained on synthetic data."
            return replace(found, notes=[*found.notes, note])
        flagged = {(song.split, song.name): song for song in report.flagged}
        kept = [song for song in found.manifest.songs if (song.split, song.name) not in flagged]
        if not kept:
            raise UserError(
                f"{self.label} flags every song in {found.source}, so none would be left. Audit with "
                "another model, or set data.audit.leave_out to false."
            )
        entries = []
        for entry in found.entries:
            song = flagged.get((entry.split, entry.name))
            if song:
                faults = " and ".join(finding.description for finding in song.findings)
                warning = f"it is left out, because {self.label} hears {faults}"
                entry = replace(entry, decoded=None, warnings=[*entry.warnings, warning])
            entries.append(entry)
        self.report = report.model_copy(update={"left_out": True})
        return replace(found, entries=entries, manifest=found.manifest.model_copy(update={"songs": kept}))

    def save(self, version: str | None) -> None:
        if version and self.report and not self.workspace.is_read_only:
            audit.save_report(self.workspace, version, self.report)

    def _findings(self, corpus: Corpus, song: Song) -> list[Finding]:
        path = audit.audit_folder(self.workspace) / self.key / f"{song.digest}.json"
        entry = read_entry(path)
        if entry:
            return _FINDINGS.validate_json(entry)
        stems = {stem: corpus.stem(song, stem) for stem in (VOCALS, ACCOMPANIMENT)}
        findings = audit.audit_song(self._separator.separate, stems, song.sample_rate)
        with suppress(OSError):  # a read-only or full disk only costs time
            write_entry(path, _FINDINGS.dump_json(findings))
        return findings

    def is_synthetic_on_real(self, data_is_synthetic: bool) -> bool:
        return self.model.provenance.synthetic and not data_is_synthetic

    def _doubts(self, corpus: Corpus, flagged: int) -> list[str]:
        songs = corpus.own_songs()
        trained_on = set(self.model.provenance.trained_on)
        notes = []
        if self.is_synthetic_on_real(corpus.manifest.synthetic):
            notes.append("The model was trained on synthetic data, so it is no judge of real music.")
        seen = sum(song.digest in trained_on for song in songs)
        if seen:
            notes.append(f"The model trained on {seen} of these songs, and may have learnt their faults.")
        if 2 * flagged > len(songs) > 3:
            notes.append("Most songs are flagged, so the model may be too weak, or not suit this music.")
        return notes


def find_auditor(workspace: Workspace, settings: Settings) -> Auditor | None:
    """With the model of `data.audit.model`, or else with the champion. None if there is neither."""
    reference = settings.data.audit.model
    if reference:
        model = open_model(workspace, reference, settings.name)
        label = f"the model {reference}"
    elif champion := _champion(workspace, settings.name):
        name, version = champion
        model = open_model(workspace, str(version), name)
        label = f"the champion ({name} version {version})"
    else:
        return None
    if VOCALS not in with_derived(model.signature.stems):
        raise UserError(f"An audit needs a model that separates vocals, and {label} does not. Name another.")
    return Auditor(workspace, settings, model, label)


def _champion(workspace: Workspace, name: str | None) -> tuple[str, int] | None:
    if not (os.environ.get("MLFLOW_TRACKING_URI") or (workspace.root / "mlflow.db").exists()):
        return None  # importing MLflow and creating its database would take longer than most checks
    from svs.registry.versions import aliased_version

    name = name or default_name(workspace)
    version = aliased_version(workspace, name, CHAMPION)
    return (name, version) if version else None


def _unless_synthetic(champion: Auditor) -> Auditor | None:
    """Nobody asked for this audit, so it says why it takes time, and takes none where it can tell nothing."""
    workspace = champion.workspace
    source = champion.settings.data.source
    version = version_named(workspace, source)
    synthetic = open_manifest(workspace, version).manifest.synthetic if version else source == SYNTHETIC
    if champion.is_synthetic_on_real(synthetic):
        log.info("The songs are not audited, because %s was trained on synthetic data.", champion.label)
        return None
    log.info("Each stem is audited with %s. --no-audit skips that.", champion.label)
    return champion


def check_and_audit(workspace: Workspace, settings: Settings, with_audit: bool = True) -> AuditedCheck:
    """Report on `data.source`, with an audit if there is a model. No version is stored.

    Args:
        workspace: Where the champion is looked up, and where the audit is kept for the dashboard.
        settings: It reads `data`, and `name`, `device` and `separate` for the audit.
        with_audit: False skips the audit, unless `data.audit.leave_out` makes the version depend on it.
    """
    wanted = settings.data.audit
    auditor = None
    notes = []
    try:
        auditor = find_auditor(workspace, settings) if with_audit or wanted.leave_out else None
    except UserError as error:
        if wanted.model or wanted.leave_out:
            raise
        notes = [f"The songs were not audited. {error}"]  # nobody asked, so the check goes on without it
    if auditor and not (wanted.model or wanted.leave_out):
        auditor = _unless_synthetic(auditor)
    divided = needs_vocal_parts(workspace, settings)
    data = with_model_stem_names(workspace, settings)
    checked = check(workspace, data, auditor.review if auditor else None, divided)
    if auditor and checked.version and not auditor.report:  # the source is a version, which is not scanned
        auditor.audit(open_version(workspace, checked.version))
    if auditor:
        auditor.save(checked.version)
    more: dict[str, Any] = {"notes": notes + checked.notes, "warnings": notes + checked.warnings}
    return AuditedCheck(**dict(checked) | more, audit=auditor.report if auditor else None)
