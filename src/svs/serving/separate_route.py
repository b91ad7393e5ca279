"""`POST /v1/separate`: a song's file in, its stems' files out."""

from typing import Annotated

from fastapi import APIRouter, Query

from svs.serving.service import Download, SlotDep, error_responses
from svs.serving.songs import (
    FORM_BODY,
    MEDIA_TYPES,
    STEMS,
    Options,
    download_headers,
    receive_song,
    separate_and_pack,
)

router = APIRouter(tags=["Songs"])


@router.post(
    "/v1/separate",
    response_class=Download,
    responses={200: STEMS} | error_responses(400, 408, 413, 415, 422, 429, 503),
    openapi_extra=FORM_BODY,
)
async def separate(slot: SlotDep, options: Annotated[Options, Query()]) -> Download:
    """Split a song into stems of its own length, rate and channels, which add up to it."""
    upload = await receive_song(slot, options)
    packed = await slot.run(
        lambda: separate_and_pack(slot.champion.separator, upload.song, options, slot.folder)
    )
    slot.request.state.audio_seconds = packed.seconds
    headers = download_headers(upload.title + packed.path.name, upload.warnings + packed.warnings)
    return Download(packed.path, headers=headers, media_type=MEDIA_TYPES[packed.path.suffix])
