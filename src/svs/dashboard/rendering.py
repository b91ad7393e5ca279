"""From a template to a page. The templates escape everything, so a user's text stays text."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from fastapi import Request
from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import Environment, PackageLoader, StrictUndefined, pass_context

from svs.dashboard.assets import asset_url, map_style_ids
from svs.dashboard.command_buttons import as_button, with_buttons
from svs.dashboard.links import url
from svs.dashboard.run_words import describe_request, model_name
from svs.data.stems import primary_stem
from svs.evaluation.report.page import FILTERS
from svs.registry.listing import Version
from svs.runs.records import STEPS
from svs.settings.words import as_options, describe_params

T = TypeVar("T")

ROWS = 25


@dataclass(frozen=True)
class Paged(Generic[T]):
    """The part of a long list that the query's `key` asks for."""

    rows: Sequence[T]
    number: int
    pages: int
    total: int
    key: str


def paged(request: Request, rows: Sequence[T], key: str = "page", size: int = ROWS) -> Paged[T]:
    requested = request.query_params.get(key, "")[:9]
    pages = max(1, math.ceil(len(rows) / size))
    number = min(max(int(requested), 1), pages) if requested.isdecimal() else 1
    return Paged(rows[(number - 1) * size : number * size], number, pages, len(rows), key)


def redirect(*parts: object, **query: object) -> RedirectResponse:
    return RedirectResponse(url(*parts, **query), 303)


def page(request: Request, template: str, status: int = 200, /, **values: Any) -> HTMLResponse:
    def here(**changes: object) -> str:
        return url(*request.url.path.split("/")[1:], **dict(request.query_params) | changes)

    shared = {"section": request.url.path.split("/")[1], "token": request.app.state.form_token, "here": here}
    return HTMLResponse(_templates.get_template(template).render(shared | values), status)


def headline(version: Version) -> float | None:
    """The lead stem's SDR in the evaluation that the version was registered with."""
    scores = version.scores
    return scores.stems[primary_stem(list(scores.stems))].get("SDR") if scores else None


def is_synthetic(version: Version) -> bool:
    return version.lineage.synthetic or bool(version.scores and version.scores.synthetic)


def short_source(source: str) -> str:
    """A path's last part, or the start of a data version."""
    return source[:8] if re.fullmatch(r"[0-9a-f]{32}", source) else source.rstrip("/").rpartition("/")[2]


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "–"
    minutes, seconds = divmod(round(seconds), 60)
    if minutes >= 60:
        return "{} h {} min".format(*divmod(minutes, 60))
    return f"{minutes} min {seconds} s" if minutes else f"{seconds} s"


def _pluralize(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


_templates = Environment(
    loader=PackageLoader("svs.dashboard"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters |= FILTERS | {
    "as_button": as_button,
    "counted": _pluralize,
    "duration": _duration,
    "headline": headline,
    "lead": lambda stems: primary_stem(list(stems)),
    "options": as_options,
    "model_name": model_name,
    "params": describe_params,
    "request": describe_request,
    "short": short_source,
    "synthetic": is_synthetic,
    "with_buttons": pass_context(lambda context, message: with_buttons(message, context.get("name"))),
}
_templates.globals |= {"url": url, "asset": asset_url, "map_style_ids": map_style_ids, "STEPS": STEPS}
