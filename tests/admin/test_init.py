import subprocess
from pathlib import Path

import pytest

from tests.commands import svs
from tests.programs import program


def test_init_writes_starter_files_and_keeps_existing_ones():
    Path("params.yaml").write_text("seed: 7")
    assert svs("init", "--json").json == {
        "written": ["dvc.yaml", ".gitignore"],
        "extended": [],
        "kept": ["params.yaml"],
    }
    assert Path("params.yaml").read_text() == "seed: 7"
    svs("init", "new")
    assert (
        svs("settings", "--params", "new/params.yaml", "--json").json["origins"]["seed"] == "new/params.yaml"
    )


@pytest.mark.parametrize("folder", ["workspace", "state/[new] *"])
def test_git_stages_nothing_that_svs_writes(monkeypatch, folder):
    def git(*arguments):
        return subprocess.run([program("git"), *arguments], check=True, capture_output=True, text=True).stdout

    monkeypatch.setenv("SVS_WORKSPACE", folder)
    svs("init")
    for name in (f"{folder}/svs.db", "separated/song/vocals.wav", "code/workspace/own.py"):
        Path(name).parent.mkdir(parents=True)
        Path(name).touch()
    git("init")
    git("add", ".")
    assert git("ls-files").split() == [".gitignore", "code/workspace/own.py", "dvc.yaml", "params.yaml"]


@pytest.mark.parametrize(
    ("own", "added"),
    [
        (b"*.log", [b"/workspace", b"/separated", b"/comparison"]),
        (b"caf\xe9\r\nworkspace/\r\n", [b"/separated", b"/comparison"]),
        (b"\xef\xbb\xbf!/separated/\n# workspace\n", [b"/workspace", b"/comparison"]),
    ],
)
def test_a_users_gitignore_only_gains_what_it_does_not_mention(own, added):
    gitignore = Path(".gitignore")
    gitignore.write_bytes(own)
    assert svs("init", "--json").json["extended"] == [".gitignore"]
    extended = gitignore.read_bytes()
    assert extended.startswith(own)
    assert extended.splitlines()[: len(own.splitlines())] == own.splitlines()
    assert [line for line in extended.splitlines() if line.startswith(b"/")] == added
    assert ".gitignore" in svs("init", "--json").json["kept"]
    assert gitignore.read_bytes() == extended
