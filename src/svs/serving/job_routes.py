"""`/v1/jobs`: separating a song in the background, so that no request outlasts a gateway's patience."""

import asyncio
import errno
from datetime import UTC, datetime
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Path, Query, Request, Response
from pydantic import BaseModel, Field

from svs.serving.job_store import Job, JobStore, State
from svs.serving.service import Download, ServiceDep, SlotDep, error_responses
from svs.serving.songs import FORM_BODY, MEDIA_TYPES, STEMS, Options, download_headers, receive_song

NO_JOB = "There is no such job. It was deleted or has expired, or its server has another serve.job_folder."
JOBS_ARE_OFF = "This server takes no jobs, since its serve.max_jobs is 0. Post the song to /v1/separate."
UNWRITABLE = "This server cannot write to its folder for jobs. Whoever runs it must set serve.job_folder."
NOT_CACHED = {"Cache-Control": "no-store"}


class JobReply(BaseModel):
    id: str
    state: State
    progress: float = Field(description="From 0 to 1.")
    model: str
    version: str = Field(description="The version that was served when the job came, and that does it.")
    error: str | None = Field(description="Why it failed.")
    warnings: list[str]
    expires: datetime | None = Field(description="When it will be deleted, once it is done or has failed.")


async def _store(service: ServiceDep) -> JobStore:
    if not service.jobs.store.settings.max_jobs:
        raise HTTPException(404, JOBS_ARE_OFF)
    return service.jobs.store


StoreDep = Annotated[JobStore, Depends(_store)]


def _job(request: Request, store: StoreDep, job_id: Annotated[str, Path(alias="id")]) -> Job:
    job = store.find(job_id)
    if job is None:
        raise HTTPException(404, NO_JOB, NOT_CACHED)
    request.state.version = str(job.order.version)
    return job


JobDep = Annotated[Job, Depends(_job)]

router = APIRouter(prefix="/v1/jobs", tags=["Jobs"], responses=error_responses(404, 422))


@router.post(
    "", status_code=202, responses=error_responses(400, 408, 413, 415, 429, 503), openapi_extra=FORM_BODY
)
async def submit_job(
    store: StoreDep,
    service: ServiceDep,
    slot: SlotDep,
    options: Annotated[Options, Query()],
    response: Response,
) -> JobReply:
    """Take a song as `/v1/separate` does, and answer at once with a job that separates it."""
    await asyncio.to_thread(store.check_room, 0)  # before the upload is waited for
    upload = await receive_song(slot, options)
    try:
        job = await asyncio.to_thread(service.jobs.submit, upload, options, slot.champion)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EROFS, errno.ENOTDIR):
            raise
        raise HTTPException(503, UNWRITABLE) from error
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return _reply(job, store)


@router.get("/{id}")
async def poll_job(job: JobDep, store: StoreDep, response: Response) -> JobReply:
    """The job's state and progress."""
    response.headers.update(NOT_CACHED)
    return _reply(job, store)


@router.get(
    "/{id}/stems",
    response_class=Download,
    responses={200: STEMS, 206: STEMS | {"description": "The bytes in Range."}} | error_responses(409),
)
def fetch_job(job: JobDep) -> Download:
    """The stems of a job that is done, as `/v1/separate` gives them. `Range` resumes a download."""
    status = job.status
    if status.state == "failed":
        raise HTTPException(409, f"The job failed, so it has no stems. {status.error}")
    if status.result is None:
        raise HTTPException(409, f"The job is still {status.state}. Ask again when it is done.", NOT_CACHED)
    path = job.attempt.folder / status.result
    try:
        stat = path.stat()
    except FileNotFoundError:
        raise HTTPException(404, NO_JOB) from None
    headers = download_headers(job.order.title + path.name, _warnings(job))
    return Download(path, headers=headers, media_type=MEDIA_TYPES[path.suffix], stat_result=stat)


@router.delete("/{id}", status_code=204)
def delete_job(job: JobDep, store: StoreDep) -> None:
    """Cancel the job if it has not ended, and delete it with its song and its stems."""
    store.delete(job.id)


def _reply(job: Job, store: JobStore) -> JobReply:
    status = job.status
    return JobReply(
        id=job.id,
        state=status.state,
        progress=status.progress,
        model=job.order.model,
        version=str(job.order.version),
        error=status.error,
        warnings=_warnings(job),
        expires=datetime.fromtimestamp(int(store.expiry(job)), UTC) if status.has_ended else None,
    )


def _warnings(job: Job) -> list[str]:
    return job.order.warnings + job.status.warnings
