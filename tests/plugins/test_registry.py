"""Finding plug-ins, and what a broken one does and does not stop."""

import re
import sys
from pathlib import Path

import pytest

from svs.errors import UserError
from svs.models.factory import build_without_weights, presets
from svs.steps.configure import configure
from svs.tracking.code_identity import code_identity
from svs.training.losses import LOSSES
from tests.commands import svs
from tests.plugins.packages import BLOCK, EXAMPLE, LOSS, install

FAMILY = (EXAMPLE / "svs_example/family.py").read_text()


def refusal(*assignments, **options):
    with pytest.raises(UserError) as error:
        configure(assignments=assignments, **options)
    return str(error.value)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (
            "import absent_library",
            r"ModuleNotFoundError: No module named 'absent_library' \(.*ours.py, line 1\)",
        ),
        ("def f(:", r"SyntaxError: .*ours.py, line 1"),
        ("raise SystemExit('no licence')", "SystemExit: no licence"),
        ("", "ours:LogMSE should be a subclass of svs.extend.Loss"),
        (LOSS.replace('"log-mse"', '"other"'), 'should have `name = "log-mse"`'),
        (LOSS.replace("__call__", "forward"), "should define __call__"),
        (LOSS.replace("default=-60, ", ""), "its setting floor_db should have a default"),
        (LOSS.replace("config_type = LogMSEConfig", "config_type = dict"), "svs.extend.PluginConfig"),
    ],
    ids=["import", "syntax", "exit", "absent", "name", "abstract", "required", "config"],
)
def test_a_broken_package_is_refused_in_one_line_and_only_where_it_is_used(source, cause, monkeypatch):
    install(monkeypatch, "ours", source, "svs.losses", {"log-mse": "LogMSE"})
    assert configure(searching=True).settings.train.loss == "waveform-l1"
    assert "ours" not in sys.modules

    message = refusal("train.loss=log-mse")
    assert re.fullmatch(
        f"train.loss: the loss log-mse of the package ours 1.0 cannot be used: .*{cause}.*", message
    )
    [problem] = svs("plugins", "--json").json["problems"]
    assert re.search(cause, problem)


def test_a_broken_family_leaves_the_presets_listed(monkeypatch, caplog):
    install(monkeypatch, "broken", "1 / 0", "svs.families", {"broken": "Broken"})
    install(monkeypatch, "ours", FAMILY, "svs.families", {"framewise": "Framewise"})
    assert {"unet-small", "framewise-small"} <= presets().keys() & presets().keys()
    [warning] = caplog.messages
    assert warning.startswith("The model family broken of the package broken 1.0 cannot be used")


def test_a_name_that_two_packages_have_is_refused_with_both(monkeypatch):
    for package in ("first", "second"):
        install(monkeypatch, package, BLOCK, "svs.blocks", {"gated-conv": "GatedConv"})
    assert configure().settings.model["block"] == "tfc-tdf"
    assert refusal("model.block=gated-conv") == (
        "model.block: the package first 1.0 and the package second 1.0 each have a U-Net block called "
        "gated-conv. Remove one, or rename it."
    )


def test_a_plug_in_cannot_take_one_of_our_names(monkeypatch, caplog):
    install(monkeypatch, "ours", LOSS.replace("log-mse", "si-sdr"), "svs.losses", {"si-sdr": "LogMSE"})
    for _ in range(2):
        configure(assignments=["train.loss=si-sdr"])
    assert LOSSES.entry("si-sdr").is_builtin
    [warning] = caplog.messages
    assert warning.startswith("The loss si-sdr of the package ours 1.0 is ignored")


@pytest.mark.parametrize("name", ["mine", "mine.py", "../project/mine.py", "[mine, mine.py]"])
def test_a_module_is_found_beside_the_file_that_names_it(name):
    Path("project").mkdir()
    Path("project/mine.py").write_text(BLOCK)
    Path("project/params.yaml").write_text(f"plugins: {name}\nmodel: {{block: Gated_Conv}}")
    path = list(sys.path)
    settings = configure(Path("project/params.yaml")).settings
    assert (settings.plugins, settings.model["block"]) == (
        [str(Path("project/mine.py").resolve())],
        "gated-conv",
    )
    assert sys.path == path
    assert refusal("model.block=gated-conv").startswith("model.block: there is no 'gated-conv'")


def test_a_broken_module_stops_only_what_may_need_it():
    Path("mine.py").write_text(f"{LOSS}\nundefined")
    Path("params.yaml").write_text("plugins: [mine]")
    assert configure(searching=True).settings.searches
    assert re.search(r"mine.py, which `plugins` names.*NameError", refusal("train.loss=log-mse"))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent", "plugins: there is no module 'absent'"),
        ("absent.py", "plugins: there is no module 'absent.py'"),
        ("''", "plugins: there is no module ''"),
        ("my-loss.py", "plugins: Python cannot import my-loss.py"),
        ("random.py", "Python has another module called random"),
        ("3", "plugins: should be a valid list"),
    ],
)
def test_a_wrong_module_is_refused(name, message):
    for file in ("my-loss.py", "random.py"):
        Path(file).write_text(LOSS)
    assert message in refusal(f"plugins={name}", "train.loss=log-mse")


def test_a_module_that_is_also_installed_counts_once(monkeypatch):
    install(monkeypatch, "ours", LOSS, "svs.losses", {"log-mse": "LogMSE"})
    configure(assignments=["plugins=[ours]", "train.loss=log-mse"])
    assert LOSSES.entry("log-mse").package == "ours"


def test_the_code_that_a_plug_in_imports_counts_and_an_edited_module_is_imported_again():
    def identity():
        configure(assignments=["plugins=[mine]"])
        return code_identity(LOSSES.entry("log-mse"))

    Path("mine").mkdir()
    Path("mine/__init__.py").write_text("from .loss import LogMSE")
    Path("mine/loss.py").write_text(f"from . import constants\n{LOSS}")
    Path("mine/constants.py").write_text("SCALE = 1")
    first = identity()
    Path("mine/unused.py").write_text("SCALE = 2")
    Path("mine/constants.py").write_text("SCALE = 1  # a comment")
    assert identity() == first
    Path("mine/constants.py").write_text("SCALE = 2")
    assert identity() != first
    assert sys.modules["mine.constants"].SCALE == 2


def test_a_tensor_that_is_called_log_is_not_taken_for_logging():
    def identity(statement):
        Path("mine.py").write_text(f"{LOSS}\ndef limit(log):\n    {statement}\n    return log")
        configure(assignments=["plugins=[mine]"])
        return code_identity(LOSSES.entry("log-mse"))

    assert identity("log.clamp_(-8)") != identity("log.clamp_(-9)")
    assert identity("log.info('one')") == identity("log.info('two')")


def test_a_packages_version_counts_and_its_edit_needs_a_new_process(monkeypatch):
    site = install(monkeypatch, "ours", LOSS, "svs.losses", {"log-mse": "LogMSE"})
    first = code_identity(LOSSES.entry("log-mse"))
    install(monkeypatch, "ours", LOSS, "svs.losses", {"log-mse": "LogMSE"}, version="1.1")
    assert code_identity(LOSSES.entry("log-mse")) != first

    (site / "ours.py").write_text(LOSS.replace("log10", "log2"))
    assert "its code has changed since this process imported it" in refusal("train.loss=log-mse")


def test_a_blocks_settings_are_stored_with_their_defaults_and_only_where_it_is_used(monkeypatch):
    install(monkeypatch, "ours", BLOCK, "svs.blocks", {"gated-conv": "GatedConv"})
    mixed = build_without_weights({"family": "unet", "depth": 3, "block": ["tfc", "gated-conv"]})
    assert mixed.config.stored()["block_settings"] == {"gated-conv": {"kernel": 3}}
    unused = build_without_weights({"family": "unet", "block_settings": {"gated-conv": {"kernel": 5}}})
    assert unused.config.stored() == build_without_weights({"family": "unet"}).config.stored()
