"""The README's commands run, and the manual's links resolve."""

import re
import shlex
from pathlib import Path

import pytest
import soundfile

from svs.audio.read import read_audio
from tests.commands import svs
from tests.server_process import listening
from tests.songs import RATE, song, write_song
from tests.tiny import write_params

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[0].read_text(), re.DOTALL)


@pytest.mark.slow
def test_every_command_of_the_readme_runs():
    for index in range(16):
        write_song(Path(f"stems/song {index}"), song(index))
    soundfile.write("song.mp3", sum(song(99).values()).T, RATE)
    commands = [shlex.split(line, comments=True) for block in blocks("sh") for line in block.splitlines()]
    for name, *arguments in (command[1:] for command in commands if command[0] == "svs"):
        if name in ("dashboard", "serve"):
            with listening([name, *arguments]) as client:
                assert client.get("/" if name == "dashboard" else "/v2/health/ready").status_code == 200
        else:
            svs(name, *arguments)
        if name == "init":
            write_params("train.steps=80", "train.learning_rate=0.02", "search.trials=1")

    [program], variables = blocks("python"), {}
    exec(program, variables)
    assert read_audio(Path("separated/song/vocals.wav"))[0][0] == pytest.approx(variables["vocals"], abs=1e-3)


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {"", *(re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings)}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text())
    targets = [(page.parent / file if file else page, anchor) for file, anchor in links]
    assert [(t.name, a) for t, a in targets if not t.exists() or (a and a not in anchors(t))] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_the_architecture_names_files_that_exist_and_every_folder():
    page, package = (ROOT / "docs/architecture.md").read_text(), ROOT / "src/svs"
    named = re.findall(r"`([a-z_/]+(?:\.py|/))`", page)
    assert [name for name in named if not ((ROOT / name).exists() or any(package.rglob(name)))] == []
    folders = [path.parent.name for path in package.glob("*/__init__.py")]
    assert [folder for folder in folders if f" {folder}/" not in page] == []
