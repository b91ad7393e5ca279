"""The source text of a plug-in: of its module, and of all that this imports from its own package."""

import ast
from collections.abc import Iterator
from importlib.util import resolve_name
from pathlib import Path

Sources = dict[str, bytes]  # by module


def read_sources(module: str, file: Path) -> Sources:
    """`file` is that of `module`. Modules beside its package count too, unless they are other packages'."""
    root = file.parents[module.count(".") + (file.stem == "__init__")]
    others = _other_packages(root, module.partition(".")[0])
    sources: Sources = {}
    waiting = {module}
    while waiting:
        name = waiting.pop()
        found = source_file(root.joinpath(*name.split(".")))
        if name in sources or name.partition(".")[0] in others or not found:
            continue
        sources[name] = found.read_bytes()
        package = name if found.stem == "__init__" else name.rpartition(".")[0]
        waiting.update(filter(None, [package, *_imports(sources[name], package)]))
    return sources


def source_file(path: Path) -> Path | None:
    """The file of the package or module whose path, without a suffix, is `path`."""
    files = [path / "__init__.py", path.with_name(f"{path.name}.py")]
    return next((file for file in files if file.is_file()), None)


def _other_packages(root: Path, own: str) -> set[str]:
    """The top-level names that installers put in `root` for other distributions than that of `own`."""
    others = {"svs"}
    for record in root.glob("*.dist-info/RECORD"):
        lines = record.read_text(encoding="utf-8").splitlines()
        names = {line.partition(",")[0].partition("/")[0].removesuffix(".py") for line in lines}
        if own not in names:
            others |= names
    return others


def _imports(source: bytes, package: str) -> Iterator[str]:
    """Every name that may be a module which `source` imports."""
    try:
        tree = ast.parse(source)
    except SyntaxError:  # Python reports it, if the module is ever imported
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= len(package.split(".")) * bool(package):
            parent = resolve_name("." * node.level + (node.module or ""), package)
            yield parent
            yield from (f"{parent}.{alias.name}" for alias in node.names)
