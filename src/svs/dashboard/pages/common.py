"""What every page may ask for: putting away a task that has ended, and the token of a restarted dashboard."""

from fastapi import APIRouter, Request, Response

from svs.dashboard.site import SiteDep
from svs.dashboard.tasks import dismiss_task

router = APIRouter()


@router.post("/tasks/{task_id}/dismiss")
def dismiss(site: SiteDep, task_id: str) -> Response:
    dismiss_task(site.workspace, task_id)
    return Response(status_code=204)


@router.get("/form-token")
def form_token(request: Request) -> dict[str, str]:
    """Only our own pages can read it, as only they can read the forms that hold it."""
    return {"token": request.app.state.form_token}
