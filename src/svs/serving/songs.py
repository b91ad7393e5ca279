"""What a request and a job share: the options, taking in the song, and packing its stems into one file."""

import asyncio
import re
import zipfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from tempfile import gettempdir
from urllib.parse import quote

from pydantic import BaseModel, ConfigDict, Field

from svs.audio.read import AudioFile, open_audio
from svs.audio.write import ClipMode, Depth, Encoding, Format
from svs.errors import UserError
from svs.separation.files import separate_file
from svs.separation.naming import as_file_name
from svs.separation.separator import Separator
from svs.separation.stem_selection import StemSelection
from svs.serving.slots import Slot
from svs.serving.upload import save_upload

UPLOAD = "The upload"  # the song's name in messages
MEDIA_TYPES = {".wav": "audio/wav", ".flac": "audio/flac", ".mp3": "audio/mpeg", ".zip": "application/zip"}

# For the OpenAPI document.
BYTES = {"type": "string", "format": "binary"}
FORM = {"type": "object", "properties": {"file": BYTES}, "required": ["file"], "additionalProperties": False}
FORM_BODY = {"requestBody": {"required": True, "content": {"multipart/form-data": {"schema": FORM}}}}
STEMS = {"description": "The stem, or a zip of all.", "content": {kind: {} for kind in MEDIA_TYPES.values()}}


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid")

    stem: list[str] = Field([], description="Return this stem alone, such as vocals. Repeat it for a zip.")
    format: Format = "wav"
    depth: Depth | None = Field(None, description="By default float32 for WAV and int24 for FLAC.")
    clip_mode: ClipMode = Field("float", description="What to do where integers would clip.")
    mp3_bitrate: int | None = Field(None, ge=8, le=320, description="In kbit/s. By default 320.")

    @property
    def wants_zip(self) -> bool:
        return len(set(self.stem)) != 1

    def selection(self, separator: Separator) -> StemSelection:
        if not self.stem:
            return separator.default_selection
        return StemSelection.of(separator.model.signature, *self.stem)

    def encoding(self) -> Encoding:
        if self.mp3_bitrate is None:
            return Encoding(self.format, self.depth, self.clip_mode)
        if self.format != "mp3":
            raise UserError(f"{self.format.upper()} has no mp3_bitrate. Add format=mp3, or leave it out.")
        return Encoding(self.format, self.depth, self.clip_mode, self.mp3_bitrate)


@dataclass(frozen=True)
class Upload:
    song: AudioFile
    title: str  # what a download's name starts with
    warnings: list[str]


@dataclass(frozen=True)
class Packed:
    path: Path  # of the stem, or of the zip
    seconds: float
    warnings: list[str]


async def receive_song(slot: Slot, options: Options) -> Upload:
    """Save the form's song in the slot's folder. What can be refused without decoding it is refused here."""
    options.selection(slot.champion.separator)
    options.encoding()
    path = slot.folder / "upload"
    name = await save_upload(slot.request, slot.slots.settings.max_megabytes, path)
    song = await asyncio.to_thread(open_audio, path, UPLOAD, *slot.limits)
    counts = Counter(key for key, _ in slot.request.query_params.multi_items() if key != "stem")
    warnings = [f"Only the last {key} is used." for key, count in counts.items() if count > 1]
    return Upload(song, _title(name), warnings)


def separate_and_pack(separator: Separator, song: AudioFile, options: Options, folder: Path) -> Packed:
    """Write into `folder` the one stem that was asked for, or else a zip."""
    files = separate_file(
        separator,
        song,
        options.selection(separator),
        options.encoding(),
        Path(gettempdir()),
        lambda stem, extension: folder / as_file_name(f"{stem}.{extension}"),
    )
    paths = list(files.paths.values())
    path = _zipped(paths, folder / "stems.zip") if options.wants_zip else paths[0]
    return Packed(path, files.seconds, files.warnings)


def download_headers(name: str, warnings: Sequence[str]) -> dict[str, str]:
    headers = {"Content-Disposition": _attachment(name)}
    if warnings:
        headers["X-Warning"] = quote(" ".join(warnings), safe=" ,")
    return headers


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
