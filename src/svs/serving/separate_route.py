"""`POST /v1/separate`: a song's file in, its stems' files out."""

import asyncio
import re
import zipfile
from pathlib import Path, PurePosixPath
from typing import Annotated
from urllib.parse import quote

from fastapi import APIRouter, Query
from pydantic import BaseModel, ConfigDict, Field

from svs.audio.read import open_audio
from svs.audio.write import ClipMode, Depth, Encoding, Format
from svs.separation.files import separate_file
from svs.separation.naming import as_file_name
from svs.separation.stem_selection import StemSelection
from svs.serving.service import Download, JobDep, error_responses
from svs.serving.upload import save_upload

MEDIA_TYPES = {".wav": "audio/wav", ".flac": "audio/flac", ".mp3": "audio/mpeg", ".zip": "application/zip"}
BYTES = {"type": "string", "format": "binary"}
FORM = {"type": "object", "properties": {"file": BYTES}, "required": ["file"], "additionalProperties": False}
STEMS = {"description": "The stem, or a zip of all.", "content": {kind: {} for kind in MEDIA_TYPES.values()}}

router = APIRouter(tags=["Songs"])


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid")

    stem: str | None = Field(None, description="Return this stem alone, such as vocals.")
    format: Format = "wav"
    depth: Depth | None = Field(None, description="By default float32 for WAV and int24 for FLAC.")
    clip_mode: ClipMode = Field("float", description="What to do where integers would clip.")


@router.post(
    "/v1/separate",
    response_class=Download,
    responses={200: STEMS} | error_responses(400, 408, 413, 415, 422, 429, 503),
    openapi_extra={"requestBody": {"required": True, "content": {"multipart/form-data": {"schema": FORM}}}},
)
async def separate(job: JobDep, options: Annotated[Options, Query()]) -> Download:
    """Split a song into stems of its own length, rate and channels, which add up to it."""
    separator = job.champion.separator
    stem = options.stem
    signature = separator.model.signature
    selection = separator.default_selection if stem is None else StemSelection.of(signature, stem)
    encoding = Encoding(options.format, options.depth, options.clip_mode)

    upload = job.folder / "upload"
    title = _title(await save_upload(job.request, job.slots.settings.max_megabytes, upload))
    # What can be refused without decoding is refused without waiting in the queue.
    song = (await asyncio.to_thread(open_audio, upload, "The upload")).within(*job.limits)
    encoding.check("the upload", song.header.rate, song.header.channels)

    def path_of(name: str, extension: str) -> Path:
        return job.folder / as_file_name(f"{name}.{extension}")

    def work() -> tuple[Path, list[str]]:
        files = separate_file(separator, song, selection, encoding, job.folder, path_of)
        job.request.state.audio_seconds = files.seconds
        paths = list(files.paths.values())
        return _zipped(paths, job.folder / "stems.zip") if stem is None else paths[0], files.warnings

    path, warnings = await job.run(work)
    headers = {"X-Warning": quote(" ".join(warnings), safe=" ,")} if warnings else {}
    headers["Content-Disposition"] = _attachment(title + path.name)
    return Download(path, headers=headers, media_type=MEDIA_TYPES[path.suffix])


def _title(upload_name: str) -> str:
    """What a download's name starts with: the upload's, without path or shell characters."""
    stem = PurePosixPath(upload_name.replace("\\", "/")).stem
    plain = re.sub(r"[^\w .-]", "_", stem).lstrip(".- ")[:60]
    return f"{plain}." if plain else ""


def _attachment(name: str) -> str:
    """In ASCII, which is all that curl reads, and in full where that differs."""
    plain = re.sub(r"[^A-Za-z0-9 .-]", "_", name)
    return f'attachment; filename="{plain}"' + ("" if plain == name else f"; filename*=utf-8''{quote(name)}")


def _zipped(paths: list[Path], target: Path) -> Path:
    with zipfile.ZipFile(target, "w") as archive:  # stored: deflating audio takes long and gains little
        for path in paths:
            archive.write(path, path.name)
            path.unlink()
    return target
