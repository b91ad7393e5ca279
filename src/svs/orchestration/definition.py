"""The pipeline's definition, and settings as its arguments."""

import importlib
import re
import sys
from pathlib import Path
from typing import Any

import svs
from svs.settings import Settings


def load_pipeline() -> Any:
    """`pipeline.py`'s pipeline: from inside the package where a wheel put it, or else from the checkout."""
    package = Path(svs.__file__).parent
    folder = next(f for f in (package / "_definition", package.parents[1]) if (f / "pipeline.py").is_file())
    sys.path.insert(0, str(folder))
    try:
        return importlib.import_module("pipeline").separation
    finally:
        sys.path.remove(str(folder))


def pipeline_arguments(settings: Settings) -> dict[str, Any]:
    # KFP takes "{{$...}}" in an argument for a placeholder, so braces in the user's text go as JSON escapes.
    def escaped(text: re.Match[str]) -> str:
        return text[0].replace("{", r"\u007b").replace("}", r"\u007d")

    return {"settings": re.sub(r'"(?:[^"\\]|\\.)*"', escaped, settings.model_dump_json())}
