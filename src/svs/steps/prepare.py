"""The prepare step: a source of stems in, a data version out."""

import logging
from collections.abc import Sequence

from svs import progress
from svs.data.ingest.listing_cache import unless_unchanged
from svs.data.ingest.scan import scan_source
from svs.data.ingest.sources import version_named
from svs.data.versions import remote, splits, transfer
from svs.data.versions.index import describe_version, open_version, save_version
from svs.data.versions.song_groups import save_groups
from svs.data.versions.store import DvcStore
from svs.data.versions.summary import VersionSummary
from svs.errors import UserError
from svs.results import Prepared
from svs.settings import Settings
from svs.settings.schema import AuditSettings, DataSettings
from svs.steps.audit import Auditor, find_auditor
from svs.steps.model_stem_names import with_model_stem_names
from svs.steps.vocal_parts import needs_vocal_parts
from svs.workspace import Workspace

log = logging.getLogger(__name__)

MAX_SHOWN = 8  # errors or warnings


def prepare(workspace: Workspace, settings: Settings, models: Sequence[str] = ()) -> Prepared:
    """Decode what is new in a source of stems, and store it as a data version.

    Args:
        workspace: Where the version is stored. With a bucket, it is also pushed there.
        settings: It reads `data`. A `data.source` that is already a version is only opened. With
            `train.teacher`, the version also has the stems that the teacher gives. If `stems` asks for the
            lead or the backing vocals, the version has those in place of the vocals.
        models: The models that will be scored on it. If one gives the lead, the vocals are divided too.
            Their stems, and the starting model's, are known as files' names.

    Returns:
        The version, which the other steps take, with its songs per split and its warnings.

    Example:
        version = prepare(workspace, configure(flags={"data.source": "stems"}).settings).version
    """
    data = settings.data
    if data.without_stems and not settings.train.teacher:
        raise UserError("data.without_stems: only a teacher can give those songs stems. Set train.teacher.")
    version = version_named(workspace, data.source)
    if not version:
        data = with_model_stem_names(workspace, settings, models)
    auditor = find_auditor(workspace, settings) if data.audit.leave_out and not version else None
    if data.audit.leave_out and not auditor:
        cause = "a data version cannot change" if version else "there is no champion, and no data.audit.model"
        log.warning("No song is left out by an audit, because %s.", cause)
    # The champion changes under its alias, so a listing is remembered by the model itself.
    listed = data.model_copy(update={"audit": AuditSettings(model=auditor.key if auditor else None)})
    divided = not version and needs_vocal_parts(workspace, settings, models)
    with remote.locked(workspace):
        version = version or unless_unchanged(
            workspace, listed, divided, lambda: _ingest(workspace, data, auditor, divided)
        )
        if auditor:
            auditor.save(version)
        if settings.train.teacher:
            from svs.steps.distill import distill  # it imports torch

            with progress.part(0.9, 0.95):
                version = distill(workspace, settings, version)
        if workspace.bucket and not remote.has(workspace, version):
            progress.report(0.95, "sending the version to the bucket")
            transfer.upload(workspace, version)
    record = describe_version(workspace, version)
    if record and workspace.bucket:  # so no song need be pulled
        fields = record.model_dump(include=set(VersionSummary.model_fields))
        return Prepared.model_validate(fields | {"licence": data.licence or record.licence})
    corpus = open_version(workspace, version)
    licence = data.licence or corpus.manifest.licence
    return Prepared.of(corpus, record.warnings if record else [], licence=licence)


def _ingest(workspace: Workspace, data: DataSettings, auditor: Auditor | None, divided: bool) -> str:
    with DvcStore(workspace).locked():
        found = scan_source(workspace, data, needs_audio=bool(auditor), divided=divided)
        if found.errors:
            raise UserError("\n".join([f"{found.source} cannot be prepared.", *_truncated(found.errors)]))
        found = auditor.review(found) if auditor else found
        for warning in _truncated(found.warnings):
            log.warning("%s", warning)
        progress.report(0.9, "storing the version")
        splits.save_assignments(workspace, found.assigned)
        if transfer.is_partly_in_bucket(workspace, found.manifest):
            version = transfer.save_in_bucket(workspace, found.manifest, found.source, found.warnings)
        else:
            version = save_version(workspace, found.manifest, found.source, found.warnings).version
        save_groups(workspace, version, found.groups)
        return version


def _truncated(lines: list[str]) -> list[str]:
    if len(lines) <= MAX_SHOWN:
        return lines
    return [*lines[:MAX_SHOWN], f"And {len(lines) - MAX_SHOWN:,} more: see `svs data check`."]
