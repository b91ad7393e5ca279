"""Options with which one run of the tests leaves to another only what it could not run.

CI runs `make test` on a bare system, where the tests that need data or a program are skipped.
"""

from pathlib import Path


def pytest_addoption(parser):
    parser.addoption("--write-passed", type=Path, metavar="FILE", help="List the tests that passed in FILE.")
    parser.addoption("--except-passed", type=Path, metavar="FILE", help="Leave out the tests in FILE.")


def pytest_collection_modifyitems(config, items):
    if file := config.getoption("--except-passed"):
        passed = set(file.read_text().splitlines())
        config.hook.pytest_deselected(items=[item for item in items if item.nodeid in passed])
        items[:] = [item for item in items if item.nodeid not in passed]


def pytest_terminal_summary(terminalreporter, config):
    if file := config.getoption("--write-passed"):
        file.write_text("".join(f"{report.nodeid}\n" for report in terminalreporter.stats.get("passed", [])))
