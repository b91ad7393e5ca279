"""The file in which a search's result passes to the training."""

from pathlib import Path

from svs.models.provenance import SearchResult
from svs.settings import validate
from svs.storage.files import read_document, write_document

FORMAT = 1


def write_result(path: Path, result: SearchResult | None) -> None:
    """None stands for a run that does not search."""
    write_document(path, FORMAT, {"search": result and result.model_dump()})


def read_result(path: Path) -> SearchResult | None:
    stored = read_document(path, "search result", FORMAT).get("search")
    return stored and validate(SearchResult, stored)
