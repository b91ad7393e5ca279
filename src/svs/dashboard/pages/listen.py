"""Listen: the mixture, the reference, the champion and a challenger, side by side."""

import asyncio
import secrets
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Literal

import fastapi
from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import FileResponse

from svs import progress
from svs.audio.limits import MAX_SAMPLES_IN_MEMORY
from svs.audio.read import open_audio
from svs.dashboard import preview_cache
from svs.dashboard.links import url
from svs.dashboard.rendering import page
from svs.dashboard.site import Site, SiteDep
from svs.dashboard.tasks import Task, read_tasks, start_task
from svs.data.corpus import Corpus, Song
from svs.data.stems import MIXTURE, primary_stem
from svs.data.versions.index import list_versions as list_data_versions
from svs.data.versions.index import open_manifest
from svs.errors import UserError
from svs.registry import CANDIDATE, CHAMPION
from svs.registry.listing import Version, list_versions
from svs.separation.naming import as_file_name
from svs.serving.slots import SAMPLES_PER_SECOND
from svs.serving.upload import save_upload
from svs.settings import Settings

KEY = "[0-9a-f]{16}"
SUBJECT = "the previews"
NO_RIVAL = 0
SongKey = Annotated[str, fastapi.Path(pattern=f"^{KEY}$")]
PreviewName = Annotated[str, fastapi.Path(pattern=f"^({KEY}|{MIXTURE}|{preview_cache.REFERENCE})$")]

router = APIRouter(prefix="/listen")


@dataclass(frozen=True)
class Row:
    label: str
    folder: str
    preview: preview_cache.Preview | None  # None until the preview is rendered
    version: Version | None = None


@router.get("")
def listen(
    request: Request,
    site: SiteDep,
    name: str | None = None,
    challenger: int | None = None,
    song: Annotated[str | None, Query(pattern=f"^{KEY}$")] = None,
    stem: str | None = None,
    task: str | None = None,
    rival: int | None = None,
    data: str | None = None,
) -> Response:
    """`rival` takes the champion's place, and `data` that of the models' own, to repeat an earlier gate."""
    workspace = site.workspace
    settings = site.settings()
    tasks = read_tasks(workspace, SUBJECT)
    watched = next((one for one in tasks if one.id == task), None)
    name, names = site.models(name)
    versions = list_versions(workspace, name) if name else []
    base = _rival(versions, rival)
    others = [version for version in versions if version != base]
    other = _challenger(versions, others, challenger)
    models = _by_label(base, other)
    corpus = open_manifest(workspace, data) if data else _corpus(site, list(models.values()))
    songs = {preview_cache.song_key(one): one for one in corpus.songs("valid")} if corpus else {}
    song = song or next(iter(songs), None)

    rows = []
    if song:
        read = partial(preview_cache.read_preview, workspace, song)
        rows = [Row("Mixture", MIXTURE, read(MIXTURE))]
        if song in songs or read(preview_cache.REFERENCE):
            rows.append(Row("Reference", preview_cache.REFERENCE, read(preview_cache.REFERENCE)))
        elif rows[0].preview is None:
            raise UserError("That song is no longer kept. Choose another, or upload it again.")
        for label, version in models.items():
            folder = preview_cache.model_key(version, settings.separate)
            rows.append(Row(label, folder, read(folder), version))
        if all(row.preview for row in rows):
            watched = None
        elif not (watched and watched.error):
            work = partial(
                _render_previews, site, settings, corpus, songs.get(song), song, list(models.values())
            )
            label = f"Separating {song} into {[row.folder for row in rows]}"
            watched = start_task(workspace, Task(subject=SUBJECT, page=url("listen"), label=label), work)

    stems = list(dict.fromkeys(one for row in rows[1:] if row.preview for one in row.preview.stems)) or [
        MIXTURE
    ]
    separated = [one for version in models.values() for one in version.lineage.stems if one in stems]
    playing = {song: rows[0].preview.title} if rows and rows[0].preview else {}
    uploads = {key: f"Your upload: {title}" for key, title in preview_cache.uploads(workspace).items()}
    titles = uploads | {key: one.name for key, one in songs.items()}
    return page(
        request,
        "listen.html",
        name=name,
        names=names,
        others={v.version: f"Version {v.version}: {v.lineage.label}" for v in others},
        challenger=other,
        kept={"name": name, "rival": rival, "data": data},
        songs=titles if song in titles else titles | playing,
        song=song,
        synthetic=bool(corpus and corpus.manifest.synthetic and song in songs),
        rows=rows,
        stems=[(one, one) for one in stems],
        stem=stem if stem in stems else primary_stem(separated or stems),
        task=watched,
    )


def _rival(versions: list[Version], requested: int | None) -> Version | None:
    if requested is None:
        return next((version for version in versions if CHAMPION in version.aliases), None)
    return next((version for version in versions if version.version == requested), None)


def _challenger(versions: list[Version], others: list[Version], requested: int | None) -> Version | None:
    """Of `others`: the version asked for, or else the candidate, or else the newest."""
    if requested is not None and all(version.version != requested for version in versions):
        raise UserError(f"There is no version {requested}. `svs models list` shows those there are.")
    return min(others, key=lambda v: (v.version != requested, CANDIDATE not in v.aliases), default=None)


def _by_label(rival: Version | None, challenger: Version | None) -> dict[str, Version]:
    """Each by what it is today."""
    roles = {"Former champion": rival, "Challenger": challenger}
    return {"Champion" if CHAMPION in v.aliases else role: v for role, v in roles.items() if v}


def _corpus(site: Site, models: list[Version]) -> Corpus | None:
    """The data that the gate would use: the challenger's, else the champion's, else the newest."""
    known = [data.version for data in list_data_versions(site.workspace)]
    own = [str(model.lineage.data_version) for model in reversed(models)]
    return next((open_manifest(site.workspace, version) for version in own + known if version in known), None)


def _render_previews(
    site: Site, settings: Settings, corpus: Corpus | None, song: Song | None, key: str, models: list[Version]
) -> None:
    if corpus and song:
        preview_cache.add_song(site.workspace, corpus, song)
    for index, version in enumerate(models):
        with progress.part(index / len(models), (index + 1) / len(models)):
            preview_cache.add_separation(site.workspace, settings.separate, settings.device, key, version)


@router.post("/uploads")
async def upload(request: Request, site: SiteDep) -> dict[str, str]:
    """Store an uploaded song, subject to the server's upload limits."""
    limits = (await asyncio.to_thread(site.settings)).serve
    key = secrets.token_hex(8)
    with TemporaryDirectory(prefix="svs-upload-") as folder:
        path = Path(folder, "upload")
        title = (await save_upload(request, limits.max_megabytes, path))[:200] or "The upload"
        max_samples = min(limits.max_seconds * SAMPLES_PER_SECOND, MAX_SAMPLES_IN_MEMORY)
        audio = await asyncio.to_thread(open_audio, path, title, limits.max_seconds, max_samples)
        await asyncio.to_thread(preview_cache.add_upload, site.workspace, key, audio, title)
    return {"song": key}


@router.get("/{song}/{preview}/{index}.{kind}")
def clip(
    site: SiteDep, song: SongKey, preview: PreviewName, index: int, kind: Literal["wav", "jpg"], by: str = ""
) -> Response:
    """`by` labels the stem's origin in the download's file name."""
    found = preview_cache.read_preview(site.workspace, song, preview)
    if found is None or not 0 <= index < len(found.stems):
        raise HTTPException(404)
    name = as_file_name(".".join(filter(None, [found.title, found.stems[index], by[:40], kind])))
    path = preview_cache.preview_folder(site.workspace, song, preview) / f"{index}.{kind}"
    headers = {"Cache-Control": "private, max-age=3600"}
    return FileResponse(path, headers=headers, filename=name, content_disposition_type="inline")
