"""A missing program skips a test on a developer's machine, and fails it in CI."""

import pytest

from tests import programs


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip.Exception), ("true", pytest.fail.Exception)])
@pytest.mark.parametrize(
    ("name", "command"), [("etcd", "make tools"), ("chromium", "apt-get install chromium")]
)
def test_a_missing_program_is_reported_with_its_command(ci, outcome, name, command, tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "TOOLS", tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CI", ci)
    # Both are caught, or a wrong skip would skip this test too.
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match=command) as stopped:
        programs.program(name)
    assert stopped.type is outcome
