"""The README's commands run, and the manual says what the code does."""

import ast
import re
import runpy
import shlex
from pathlib import Path

import pytest
import soundfile

from svs.audio.read import read_audio
from svs.data.ingest.sources.download import DOWNLOADS
from svs.models.exchange.catalogue import CATALOGUE, RECOMMENDED
from tests.commands import svs
from tests.server_process import listening
from tests.songs import RATE, song, write_song
from tests.tiny import write_params

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[0].read_text(), re.DOTALL)


@pytest.mark.slow
def test_every_command_of_the_readme_runs():
    for index in range(16):
        write_song(Path(f"stems/song {index}"), song(index))
    soundfile.write("song.mp3", sum(song(99).values()).T, RATE)
    commands = [shlex.split(line, comments=True) for block in blocks("sh") for line in block.splitlines()]
    offline = [command for command in commands if not {*command} & {*DOWNLOADS, *CATALOGUE}]
    for name, *arguments in (command[1:] for command in offline if command[0] == "svs"):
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


def test_the_readme_gives_the_sizes_and_licences_of_what_it_says_to_download():
    lines = [line for block in blocks("sh") for line in block.splitlines()]
    [songs] = [line for line in lines if line.startswith("svs run --data musdb18-7 ")]
    [model] = [line for line in lines if line.startswith(f"svs separate song.mp3 --model {RECOMMENDED} ")]
    assert f"{DOWNLOADS['musdb18-7'].size / 1e6:.0f} MB, for educational, non-commercial use only" in songs
    assert f"{CATALOGUE[RECOMMENDED].size / 1e6:.0f} MB" in model
    assert f"{CATALOGUE[RECOMMENDED].licence.split()[0]} licence" in model


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {"", *(re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings)}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text())
    targets = [(page.parent / file if file else page, anchor) for file, anchor in links]
    assert [(t.name, a) for t, a in targets if not t.exists() or (a and a not in anchors(t))] == []


def test_the_readme_lists_every_page():
    assert [
        page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in PAGES[0].read_text()
    ] == []


def test_the_generated_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts/reference.py"))
    for page in script["PAGES"]:
        assert (script["FOLDER"] / page).read_text() == script["current"](page), "Run `make docs`."


def variables_in(source):
    """The names that are looked up in os.environ, and any other text that is named like one of svs's."""
    tree = ast.parse(source)
    constants = {
        node.targets[0].id: node.value
        for node in tree.body
        if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name)
    }
    for node in ast.walk(tree):
        match node:
            case ast.Constant(str(name)) if re.fullmatch(r"(SVS|KFP?)_[A-Z_]+", name):
                yield name
            case (
                ast.Call(
                    ast.Attribute(ast.Attribute(attr="environ"), "get") | ast.Attribute(attr="getenv"),
                    [key, *_],
                )
                | ast.Subscript(ast.Attribute(attr="environ"), key, ast.Load())
                | ast.Compare(key, _, [ast.Attribute(attr="environ")])
            ):
                key = constants.get(key.id) if isinstance(key, ast.Name) else key
                if isinstance(key, ast.Constant):
                    yield key.value


def test_every_environment_variable_that_the_code_reads_is_in_the_manual():
    files = [*ROOT.glob("src/**/*.py"), *ROOT.glob("components/*.py"), ROOT / "pipeline.py"]
    read = {name for file in files for name in variables_in(file.read_text())}
    assert {
        "SVS_BACKEND",
        "SVS_WEBHOOK",
        "CC",
        "OMP_NUM_THREADS",
        "WORLD_SIZE",
        "TORCHELASTIC_RUN_ID",
    } <= read
    listed = set(re.findall(r"`([A-Z_\d]+)`", (ROOT / "docs/reference/environment.md").read_text()))
    assert read - listed == set()
    assert {name for name in listed - read if name.startswith("SVS_")} == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_spells_out_its_abbreviations(page):
    words = {
        "SDR": "signal-to-distortion ratio",
        "GNSDR": "global normalised",
        "KFP": "kubeflow pipelines",
        "DVC": "data version control",
        "MSST": "music-source-separation-training",
        "TFC": "time-frequency convolution",
        "TDF": "fully connected",
        "TPE": "parzen estimator",
    }
    prose = " ".join(re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL).split())
    used = [short for short in words if re.search(rf"\b{short}\b", prose)]
    assert [short for short in used if words[short] not in prose.lower()] == []


def test_the_architecture_names_files_that_exist_and_every_folder():
    page, package = (ROOT / "docs/architecture.md").read_text(), ROOT / "src/svs"
    named = re.findall(r"`([a-z_/]+(?:\.py|/))`", page)
    assert [name for name in named if not ((ROOT / name).exists() or any(package.rglob(name)))] == []
    folders = [path.parent.name for path in package.glob("*/__init__.py")]
    assert [folder for folder in folders if f" {folder}/" not in page] == []
