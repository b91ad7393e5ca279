"""What the routes share: the champion, the slots, the jobs, and the error response's schema."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Annotated, Any, Self

from fastapi import Depends, HTTPException, Request
from fastapi.responses import FileResponse
from pydantic import BaseModel

from svs.serving.job_runner import JobRunner
from svs.serving.job_store import JobStore
from svs.serving.served_model import ModelSource, ServedModel
from svs.serving.slots import RequestSlots, Slot
from svs.settings.schema import ServeSettings
from svs.text import expand_home
from svs.workspace import Workspace

STATUS_DESCRIPTIONS = {
    400: "The request is malformed.",
    401: "The token is missing or wrong.",
    403: "The request comes from another site's page.",
    404: "That model or version is not being served, or there is no such job.",
    408: "The upload stalled.",
    409: "The job has no stems: it is not done yet, or has failed.",
    413: "Too many bytes, or too long a duration.",
    415: "Not audio, or damaged.",
    422: "An option or the audio cannot be used.",
    429: "The queue, or the room for jobs, is full: see Retry-After.",
    503: "There is no champion yet, or the folder for jobs cannot be written.",
}


class Refusal(BaseModel):
    error: str


class Download(FileResponse):
    chunk_size = 2**20


@dataclass(frozen=True)
class Service:
    watcher: ModelSource
    slots: RequestSlots
    jobs: JobRunner

    @classmethod
    def of(cls, watcher: ModelSource, settings: ServeSettings, workspace: Workspace) -> Self:
        slots = RequestSlots(settings)
        folder = expand_home(settings.job_folder) if settings.job_folder else workspace.root / "jobs"
        return cls(watcher, slots, JobRunner(JobStore(folder.resolve(), settings), slots, watcher))


def error_responses(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """For the OpenAPI document."""
    return {status: {"model": Refusal, "description": STATUS_DESCRIPTIONS[status]} for status in statuses}


# The dependencies are coroutines so that they never wait for a thread.
async def _service(request: Request) -> Service:
    return request.app.state.service


ServiceDep = Annotated[Service, Depends(_service)]


async def _champion(request: Request, service: ServiceDep) -> ServedModel:
    """The version that answers this request, whatever is promoted meanwhile."""
    champion = request.state.champion
    if champion is None:
        raise HTTPException(503, f"No model is ready. {service.watcher.problem}", {"Retry-After": "5"})
    return champion


ChampionDep = Annotated[ServedModel, Depends(_champion)]


async def _slot(request: Request, service: ServiceDep, champion: ChampionDep) -> AsyncIterator[Slot]:
    with service.slots.admit(request, champion) as slot:
        yield slot


SlotDep = Annotated[Slot, Depends(_slot, scope="request")]  # kept until the reply is sent
