"""The first page: the champion, what is running, and what comes next."""

from fastapi import APIRouter, Request, Response

from svs.dashboard import charts
from svs.dashboard.rendering import is_synthetic, page
from svs.dashboard.site import SiteDep
from svs.launch.runs import list_runs
from svs.launch.schedules import list_schedules
from svs.registry import CANDIDATE, CHAMPION
from svs.registry.gate.decisions import history
from svs.registry.versions import list_versions

RECENT = 5

router = APIRouter()


@router.get("/")
def overview(request: Request, site: SiteDep, name: str | None = None) -> Response:
    workspace = site.workspace
    name, names = site.models(name)
    runs = list_runs(workspace)
    schedules = list_schedules(workspace)
    if not (names or runs or schedules):
        return page(request, "welcome.html")
    versions = {v.version: v for v in list_versions(workspace, name)} if name else {}
    aliased = {alias: version for version in versions.values() for alias in version.aliases}
    decisions = history(workspace, name, figures=False) if name else []
    past_champions = [versions[d.champion] for d in decisions if d.champion in versions]
    due = [(time, s) for s in schedules if not s.paused for time in s.next_times(1)]
    return page(
        request,
        "overview.html",
        name=name,
        names=names,
        champion=aliased.get(CHAMPION),
        candidate=aliased.get(CANDIDATE),
        over_time=charts.champions(decisions, versions),
        any_synthetic=any(map(is_synthetic, past_champions)),
        running=[run for run in runs if run.state == "running"],
        recent=runs[:RECENT],
        due=min(due, key=lambda pair: pair[0], default=None),
    )
