"""New search: the form, and starting the pipeline from it."""

from fastapi import APIRouter, Request, Response

from svs.dashboard.choices import backend_choices, chosen_backend, source_choices, usual_backend
from svs.dashboard.rendering import page, redirect
from svs.dashboard.search_form import UNET, SearchForm
from svs.dashboard.security import FormFields
from svs.dashboard.site import Site, SiteDep
from svs.data.ingest.sources import SYNTHETIC
from svs.errors import UserError
from svs.launch.runs import start_run
from svs.models.exchange.catalogue import CATALOGUE
from svs.models.factory import families
from svs.models.unet_block import BLOCKS
from svs.registry import CHAMPION
from svs.settings.layers import PROFILES

router = APIRouter()


@router.get("/search")
def new_search(
    request: Request,
    site: SiteDep,
    profile: str = "",
    data: str | None = None,
    like: str = "",
    switch_to: str | None = None,
) -> Response:
    """With the form's fields in the query, it only validates them: the page calls this as the user types."""
    if "source" in request.query_params:
        form = SearchForm.filled(request.query_params)
    else:
        form = SearchForm.like_run(site, like) if like else SearchForm.suggested(site, profile, data)
    has_own_entries = False
    if switch_to is not None:
        form = form.with_profile(site, switch_to)
        has_own_entries = form != SearchForm.suggested(site, switch_to)
    return _render(request, site, form.check(site, quickly=True), has_own_entries=has_own_entries)


@router.post("/search")
def start(request: Request, site: SiteDep, fields: FormFields) -> Response:
    form = SearchForm.filled(fields).check(site)
    if form.settings:
        try:
            backend = chosen_backend(form.values["backend"])
            return redirect("runs", start_run(site.workspace, form.settings, site.actor, backend=backend))
        except UserError as error:
            form.errors[""] = str(error)
    return _render(request, site, form, 422)


@router.post("/search/synthetic")
def start_on_synthetic_songs(site: SiteDep) -> Response:
    settings = site.settings(source=SYNTHETIC)
    return redirect("runs", start_run(site.workspace, settings, site.actor, backend=usual_backend()))


def _render(
    request: Request, site: Site, form: SearchForm, status: int = 200, has_own_entries: bool = False
) -> Response:
    return page(
        request,
        "search.html",
        status,
        form=form,
        has_own_entries=has_own_entries,
        name=form.values["name"] or None,
        sources=source_choices(site.workspace),
        profiles=sorted(path.stem for path in PROFILES.glob("*.yaml")),
        families=sorted(families(), key=lambda name: name != UNET),
        blocks=list(BLOCKS.load_all()),
        backends=backend_choices(),
        starts=[CHAMPION, *CATALOGUE],
    )
