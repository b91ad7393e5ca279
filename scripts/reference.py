"""`make docs`: write the generated parts of docs/reference from the code."""

import inspect
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from typer.main import get_command

from svs.cli import app
from svs.models.base import ModelConfig, Preset
from svs.models.factory import Family, build_without_weights, extra_families, families
from svs.serving.access import Access
from svs.serving.app import build_routes
from svs.serving.service import STATUS_DESCRIPTIONS

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
COMMON_OPTIONS = {"--json", "--params", "--set"}


def commands(command: Any = None, name: str = "svs") -> Iterator[str]:
    command = command or get_command(app)
    if hasattr(command, "commands"):
        for word, each in command.commands.items():
            if not each.hidden:
                yield from commands(each, f"{name} {word}")
        return
    arguments = [_usage(each) for each in command.params if each.param_type_name == "argument"]
    options = [max(each.opts, key=len) for each in command.params if each.param_type_name == "option"]
    own = " ".join(option for option in options if option not in COMMON_OPTIONS)
    summary = command.help.partition("\n")[0]
    yield f"- **`{' '.join([name, *arguments])}`**: {summary}" + (f" `{own}`" if own else "")


def _usage(argument: Any) -> str:
    name = (argument.metavar or argument.name.upper()).strip("[]")
    return name if argument.required else f"[{name}]"


def http() -> Iterator[str]:
    yield from ("| Route | Query | What it does |", "|---|---|---|")
    for path, methods in build_routes(Access()).openapi()["paths"].items():
        for method, route in methods.items() if "{version}" not in path else ():
            query = " ".join(
                f"`{each['name']}`" for each in route.get("parameters", []) if each["in"] == "query"
            )
            yield f"| `{method.upper()} {path}` | {query} | {route['description'].splitlines()[0]} |"
    yield from ("", "`{name}/versions/N` works too, while version N is served.", "")
    yield from ("| Status | Meaning |", "|---|---|")
    yield from (f"| {status} | {meaning} |" for status, meaning in STATUS_DESCRIPTIONS.items())


def model_settings() -> Iterator[str]:
    yield from ("| Preset | Parameters | Published SDR | On |", "|---|--:|--:|---|")
    listed = dict(sorted((families() | extra_families()).items()))
    for family in listed.values():
        for name, preset in family.presets.items():
            if preset.published:
                test_set = preset.published.conditions.partition(",")[0]
                yield f"| `{name}` | {_size(family, preset)} | {preset.published.sdr:.2f} | {test_set} |"
    users: dict[type[ModelConfig], list[str]] = {}
    for name, family in listed.items():
        for config in reversed(family.config_type.__mro__):
            if issubclass(config, ModelConfig):
                users.setdefault(config, []).append(name)
    sections: dict[str, list[str]] = {}
    for config, names in sorted(users.items(), key=lambda item: -len(item[1])):
        if names != ["unet"]:
            heading = "Every family" if len(names) == len(listed) else ", ".join(f"`{n}`" for n in names)
            sections.setdefault(heading, []).extend(_fields(config))
    for heading, fields in sections.items():
        yield from ("", f"## {heading}", "", "```yaml", *fields, "```")


def _size(family: Family, preset: Preset) -> str:
    """Only its extra can count such a network, and the page must be the same without that."""
    if family.family in extra_families():
        return "[see here](demucs-and-open-unmix.md#presets)"
    return f"{build_without_weights({'family': family.family, **preset.model}).count_parameters():,}"


def _fields(config: type[ModelConfig]) -> Iterator[str]:
    """Each with the comment at the end of its line, or else the one above it."""
    source = inspect.getsource(config)
    for name in inspect.get_annotations(config):
        found = re.search(rf"(?:    # (.*)\n)?    {name}: [^#\n]*(?:# (.*))?", source)
        if not (found and (comment := found[2] or found[1])):
            raise ValueError(f"{config.__name__}.{name} needs a comment, which the manual shows.")
        default = json.dumps(config.model_fields[name].default).replace('"', "")
        yield f"{name}: {default} # {comment.replace('None', 'null')}"


PAGES: dict[str, Callable[[], Iterator[str]]] = {
    "commands.md": commands,
    "http.md": http,
    "model-settings.md": model_settings,
}


def current(page: str) -> str:
    """The page, with what is between its markers written anew."""
    before, _, rest = (FOLDER / page).read_text().partition("<!-- generated -->\n")
    lines = [f"{before}<!-- generated -->", *PAGES[page](), rest[rest.index("<!-- end -->") :]]
    return "\n".join(lines)


if __name__ == "__main__":
    for page in PAGES:
        (FOLDER / page).write_text(current(page))
