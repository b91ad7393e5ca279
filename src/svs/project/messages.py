"""What passes between a `Project` and the process that works for it. Both run the same svs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from svs.actions import Caller


@dataclass(frozen=True)
class Request:
    action: Callable[..., Any]  # a function of `svs.actions`
    caller: Caller
    arguments: dict[str, Any]


@dataclass(frozen=True)
class Progressed:
    label: str
    fraction: float
    detail: str
    done: bool


@dataclass(frozen=True)
class Logged:
    logger: str
    level: int
    text: str


@dataclass(frozen=True)
class Returned:
    """The action's result. A server returns its address, and goes on."""

    value: Any


@dataclass(frozen=True)
class Raised:
    error: Exception
