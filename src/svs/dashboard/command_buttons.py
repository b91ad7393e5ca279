"""A message names commands, for a terminal. On a page each becomes the button that leads to the same."""

import re

from markupsafe import Markup

from svs.dashboard.links import url

_COMMAND = re.compile(r"`((?:svs|make|pip|apt|kubectl) [^`\n]+)`")


def with_buttons(message: str, name: str | None) -> Markup:
    """`message` as HTML. `name` is the registered model that it is about, if that is known."""
    pieces = _COMMAND.split(message)  # text, a command, text, and so on
    for index in range(1, len(pieces), 2):
        pieces[index] = as_button(pieces[index], name, "button inline")
    return Markup().join(pieces)


def as_button(command: str, name: str | None, classes: str = "button") -> Markup:
    """A command that only a terminal can do stays one."""
    command_itself, _, named = command.partition(" --name ")
    button = _button(command_itself.split(), named or name)
    if button is None:
        return Markup("<code>{}</code>").format(command)
    label, address = button
    return Markup('<a class="{}" href="{}">{}</a>').format(classes, address, label)


def _button(words: list[str], name: str | None) -> tuple[str, str] | None:
    """Its label and its address. A fragment opens the dialog of that id, so a link itself changes nothing."""
    models = url("models", name=name)
    match words:
        case ["svs", "models", "promote", version, *flags] if name and version.isdecimal():
            action = "force" if "--force" in flags else "promote"
            return f"{action.capitalize()} version {version}", f"{url('models', name, version)}#{action}"
        case ["svs", "models", "approve", version] if name and version.isdecimal():
            return f"Approve version {version}", f"{url('models', name, version)}#approve"
        case ["svs", "models", "approve", *_]:
            return "Approve", f"{models}#approve"
        case ["svs", "models", "rollback", *_]:
            return "Roll back", f"{models}#rollback"
        case ["svs", "models", "list" | "history" | "promote", *_]:
            return "Models", models
        case ["svs", "runs", "list"]:
            return "Runs", url("runs")
        case ["svs", "runs", "resume" | "cancel" as action, run_id]:
            return f"{action.capitalize()} the run", f"{url('runs', run_id)}#{action}"
        case ["svs", "runs", "logs", run_id]:
            return "The log", url("runs", run_id, "log")
        case ["svs", "data", "list"]:
            return "Data", url("data")
        case ["svs", "schedule", "list" | "edit"]:
            return "Schedules", url("schedules")
        case ["svs", "run"]:
            return "New search", url("search")
    return None
