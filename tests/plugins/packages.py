"""Packages as an installer leaves them, written without the second that pip takes."""

from pathlib import Path

EXAMPLE = Path(__file__).parents[2] / "examples/plugin"
BLOCK = (EXAMPLE / "svs_example/block.py").read_text()
LOSS = (EXAMPLE / "svs_example/loss.py").read_text()


def install(monkeypatch, package, source, group, points, version="1.0"):
    """One module, named like its package. `points` maps each entry point's name to a class."""
    site = Path(f"site-{package}-{version}").resolve()
    info = site / f"{package}-{version}.dist-info"
    info.mkdir(parents=True)
    (site / f"{package}.py").write_text(source)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: {version}\n")
    (info / "RECORD").write_text(f"{package}.py,,\n")
    lines = [f"{name} = {package}:{attribute}" for name, attribute in points.items()]
    (info / "entry_points.txt").write_text("\n".join([f"[{group}]", *lines]))
    monkeypatch.syspath_prepend(site)
    return site
