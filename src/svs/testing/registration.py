"""What every check begins with: that svs finds the class by its name."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from svs.plugins import Kind
from svs.plugins.modules import only_modules
from svs.settings.strict import normalize_name

NO_VALUES = (
    "It should run on tensors that have shapes and no values, on which svs counts a training's memory. "
    "Use `torch.where` in place of `.item()`, an `if` on a tensor, or indexing by a mask."
)


def expect(condition: object, rule: str) -> None:
    """`assert` would be skipped under `python -O`."""
    if not condition:
        raise AssertionError(rule)


@contextmanager
def registered(kind: Kind[Any], checked: type) -> Iterator[str]:
    """Yields the class's name, by which it can be found within the block even if it is not installed."""
    expect(issubclass(checked, kind.base), f"{checked.__name__} should be a {kind.base.__name__}.")
    expect(kind.name_attribute in vars(checked), f"{checked.__name__} should set `{kind.name_attribute}`.")
    expect("." not in checked.__qualname__, f"{checked.__name__} should be at the top level of its module.")
    name = normalize_name(getattr(checked, kind.name_attribute))
    is_ours = checked.__module__.startswith("svs.")
    with only_modules([] if is_ours else [checked.__module__]):
        expect(kind.load(name) is checked, f"The name {name} belongs to {kind.entry(name).source}.")
        yield name
