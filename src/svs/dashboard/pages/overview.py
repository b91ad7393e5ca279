"""The first page: the champion, what is running, and what comes next."""

from fastapi import APIRouter, Request, Response

from svs.dashboard import charts
from svs.dashboard.rendering import is_synthetic, page
from svs.dashboard.schedule_status import schedule_statuses
from svs.dashboard.site import SiteDep
from svs.dashboard.tasks import unfinished_tasks
from svs.launch.runs import get_run, list_runs
from svs.registry import CANDIDATE, CHAMPION
from svs.registry.gate.decisions import history
from svs.registry.listing import list_versions
from svs.runs.records import running_runs

RECENT = 5

router = APIRouter()


@router.get("/")
def overview(request: Request, site: SiteDep, name: str | None = None) -> Response:
    workspace = site.workspace
    tasks = unfinished_tasks(workspace)
    name, names = site.models(name)
    runs = list_runs(workspace, RECENT)
    statuses = schedule_statuses(workspace)
    if not (names or runs or statuses or tasks):
        return page(request, "welcome.html")
    versions = {v.version: v for v in list_versions(workspace, name)} if name else {}
    aliased = {alias: version for version in versions.values() for alias in version.aliases}
    decisions = history(workspace, name, figures=False) if name else []
    past_champions = [versions[d.champion] for d in decisions if d.champion in versions]
    due = [(time, s) for s in statuses if not s.schedule.paused for time in s.schedule.next_times(1)]
    running = [get_run(workspace, run.id) for run in running_runs(workspace)]
    return page(
        request,
        "overview.html",
        name=name,
        names=names,
        champion=aliased.get(CHAMPION),
        candidate=aliased.get(CANDIDATE),
        over_time=charts.champions(decisions, versions),
        any_synthetic=any(map(is_synthetic, past_champions)),
        running=[run for run in running if run.state == "running"],
        tasks=tasks,
        recent=runs,
        troubled=[status for status in statuses if status.has_missed or status.has_failed],
        due=min(due, key=lambda pair: pair[0], default=None),
    )
