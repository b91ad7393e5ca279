"""The scripts and styles: our own, and Plotly's from its installed package."""

import re
from functools import cache
from importlib.metadata import distribution
from pathlib import Path

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse

from svs.settings.schema import fingerprint

PLOTLY = "plotly.min.js"
FILES = {path.name: path for path in Path(__file__).with_name("static").iterdir()} | {
    PLOTLY: Path(str(distribution("plotly").locate_file(f"plotly/package_data/{PLOTLY}")))
}

router = APIRouter()


@router.get("/static/{edition}/{name}")
def asset(name: str) -> FileResponse:
    if name not in FILES:
        raise HTTPException(404)
    return FileResponse(FILES[name], headers={"Cache-Control": "private, max-age=31536000, immutable"})


def asset_url(name: str) -> str:
    """A URL that changes with any of the files, so that browsers can cache them and what they import."""
    return f"/static/{_edition()}/{name}"


@cache
def _edition() -> str:
    return fingerprint([path.stat().st_mtime_ns for _, path in sorted(FILES.items())])


@cache
def map_style_ids() -> list[str]:
    """Plotly adds an inline style for its maps, which the policy forbids, unless it finds these ids."""
    return re.findall(r'getElementById\("([0-9a-f]{64})"\)', FILES[PLOTLY].read_text(encoding="utf-8"))
