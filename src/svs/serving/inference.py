"""The Open Inference Protocol over HTTP, which KServe and Triton's clients speak."""

import asyncio
from importlib.metadata import version as package_version
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Depends, HTTPException
from fastapi import Path as InPath

from svs import progress
from svs.audio import Samples
from svs.audio.limits import TooLongError
from svs.errors import UserError
from svs.registry import DEFAULT_NAME, SYNTHETIC_NAME
from svs.separation.separator import Separator
from svs.separation.stem_selection import StemSelection, available_stems
from svs.serving.service import ChampionDep, Download, SlotDep, error_responses
from svs.serving.slots import Slot
from svs.serving.tensors import AUDIO, RATE, read_request, write_reply

HEADER_LENGTH = "Inference-Header-Content-Length"
MAX_JSON_BYTES = 64_000_000  # parsing takes ten times this in memory
LIVE = "/v2/health/live"
READY = "/v2/health/ready"
BODY = {"application/json": {"schema": {"$ref": "#/components/schemas/InferenceRequest"}}}
REPLY = {
    "description": "A tensor a stem.",
    "content": {"application/json": {}, "application/octet-stream": {}},
}

router = APIRouter(tags=["Open Inference Protocol"])
model_router = APIRouter(responses=error_responses(404, 422, 503))


@router.get("/v2")
async def server_metadata() -> dict[str, Any]:
    """The server's name, version and extensions."""
    return {"name": "svs", "version": package_version("svs"), "extensions": ["binary_tensor_data"]}


@router.get(LIVE)
async def live() -> dict[str, bool]:
    """200 while the process runs."""
    return {"live": True}


@router.get(READY, responses=error_responses(503))
async def ready(champion: ChampionDep) -> dict[str, bool]:
    """200 once a model is loaded, and 503 before."""
    return {"ready": True}


@model_router.get("")
async def model_metadata(champion: ChampionDep) -> dict[str, Any]:
    """The model's version, inputs and outputs."""
    stems = available_stems(champion.separator.model.signature)
    return {
        "name": champion.name,
        "versions": [str(champion.version)],
        "platform": "svs",
        "inputs": [
            {"name": AUDIO, "datatype": "FP32", "shape": [-1, -1]},
            {"name": RATE, "datatype": "INT32", "shape": [1]},
        ],
        "outputs": [{"name": stem, "datatype": "FP32", "shape": [-1, -1]} for stem in stems],
    }


@model_router.get("/ready")
async def model_ready(champion: ChampionDep) -> dict[str, Any]:
    """200 if the model of this name is being served."""
    return {"name": champion.name, "ready": True}


@model_router.post(
    "/infer",
    response_class=Download,
    responses={200: REPLY} | error_responses(400, 408, 413, 415, 429),
    openapi_extra={"requestBody": {"required": True, "content": BODY}},
)
async def infer(slot: SlotDep) -> Download:
    """Separate `audio` of shape [channels, samples] at `sample_rate`. Each stem has the audio's shape."""
    champion = slot.champion
    body = slot.folder / "request"
    reply = slot.folder / "reply"
    signature = champion.separator.model.signature
    json_bytes = await _save_body(slot, body)
    try:
        request, audio, rate = await asyncio.to_thread(read_request, body, json_bytes)
        names = [output.name for output in request.outputs or []]
        selection = StemSelection.of(signature, *names) if names else champion.separator.default_selection
    except UserError as error:
        raise HTTPException(400, str(error)) from error
    seconds, samples = slot.limits
    if audio.shape[-1] / rate > seconds or audio.size > samples:
        raise TooLongError("The audio", min(seconds, samples / audio.size * audio.shape[-1] / rate))

    head = {"model_name": champion.name, "model_version": str(champion.version)}
    head |= {} if request.id is None else {"id": request.id}
    binary = set(filter(request.wants_binary, selection.names))
    length = await slot.run(
        lambda: write_reply(reply, head, _separate(champion.separator, audio, rate, selection), binary)
    )
    slot.request.state.audio_seconds = audio.shape[-1] / rate
    if binary:
        return Download(reply, headers={HEADER_LENGTH: str(length)}, media_type="application/octet-stream")
    return Download(reply, media_type="application/json")


async def _save_body(slot: Slot, path: Path) -> int:
    """Write the body to `path`, and return how much of it is JSON."""
    stated = slot.request.headers.get(HEADER_LENGTH)
    if stated is not None and not (stated.isdecimal() and len(stated) < 20):
        raise HTTPException(400, f"{HEADER_LENGTH} is not a number. Give the JSON's length in bytes.")
    json_bytes = 0
    with path.open("wb") as file:
        async for piece in slot.body():
            file.write(piece)
            json_bytes = file.tell() if stated is None else int(stated)
            if json_bytes > MAX_JSON_BYTES:
                raise HTTPException(
                    413, f"The JSON is over {MAX_JSON_BYTES // 10**6} MB. Send binary tensors."
                )
    return json_bytes


def _separate(
    separator: Separator, audio: Samples, rate: int, selection: StemSelection
) -> dict[str, Samples]:
    pieces = []
    for mixture, stems in separator.stream([np.atleast_2d(audio)], rate):
        pieces.append(selection.pick(mixture, stems))
        progress.report(0, "")  # cancellation point for an abandoned request
    return {
        name: np.concatenate([piece.pop(name) for piece in pieces], axis=-1).reshape(audio.shape)
        for name in selection.names
    }


async def _check_name(champion: ChampionDep, name: Annotated[str, InPath(examples=[DEFAULT_NAME])]) -> None:
    # The synthetic model stands in for the default one, here as in every command.
    if name != champion.name and (name, champion.name) != (DEFAULT_NAME, SYNTHETIC_NAME):
        raise HTTPException(404, f"This server has no model {name!r}. It serves {champion.name}.")


async def _check_version(champion: ChampionDep, version: str) -> None:
    if version != str(champion.version):
        raise HTTPException(
            404, f"Version {version!r} is not being served. The champion is {champion.version}."
        )


router.include_router(model_router, prefix="/v2/models/{name}", dependencies=[Depends(_check_name)])
router.include_router(
    model_router,
    prefix="/v2/models/{name}/versions/{version}",
    dependencies=[Depends(_check_name), Depends(_check_version)],
)
