"""A warning for an option that takes one value and is given several.

It is no refusal, because scripts rely on the last one to replace a default that they gave before it.
"""

import logging
from collections import Counter
from typing import Any

from typer import Context
from typer.core import TyperGroup

log = logging.getLogger(__name__)


class WarnsOfRepeats(TyperGroup):
    """The class of the root command, through which every other is found."""

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if not ctx.resilient_parsing:  # as it is while a shell completes a word
            _warn_of_repeats(command, rest)
        return name, command, rest


def _warn_of_repeats(command: Any, arguments: list[str]) -> None:
    if isinstance(command, TyperGroup):
        if arguments and arguments[0] in command.commands:
            _warn_of_repeats(command.commands[arguments[0]], arguments[1:])
        return
    parser = command.make_parser(Context(command, resilient_parsing=True))
    _, _, given = parser.parse_args(list(arguments))
    for option, count in Counter(given).items():
        if count > 1 and _keeps_only_the_last(option):
            flags = "/".join([max(option.opts, key=len), *option.secondary_opts])
            log.warning("Only the last %s is used, of the %d that were given. It takes one.", flags, count)


def _keeps_only_the_last(option: Any) -> bool:
    """A plain flag means the same however often it is given. One with an opposite does not."""
    return not option.multiple and (not option.is_flag or bool(option.secondary_opts))
