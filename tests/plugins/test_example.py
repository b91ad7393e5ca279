"""examples/plugin, installed, wherever our own classes work."""

import json
import re
import runpy
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import torch
from starlette.datastructures import ImmutableMultiDict

from svs.dashboard.search_form import SearchForm
from svs.dashboard.site import Site
from svs.errors import UserError
from svs.models.ensembles.build import average
from svs.models.factory import build_model
from svs.models.folder import load_model, read_description, save_model
from svs.models.provenance import Provenance
from svs.plugins import PluginRecord
from svs.registry.publish import publish
from svs.registry.versions import open_version_model
from svs.runs.plan import dependencies
from svs.search.space import SearchSpace
from svs.search.study import study_code
from svs.steps.configure import configure
from svs.steps.train import train
from svs.training.batches import batches
from svs.training.fine_tuning import with_fine_tuning_recipe
from svs.training.job import TrainingJob
from tests.commands import svs
from tests.dashboard.page_client import PageClient
from tests.models.networks import signature
from tests.plugins.packages import BLOCK, EXAMPLE, LOSS, install
from tests.separation.fake_models import separator_of
from tests.tiny import TINY, tiny

ALL = [
    "model.block=gated-conv",
    "train.loss={waveform-l1: 1, log-mse: 0.1}",
    "train.augment.effects.tilt=0.5",
]
SHORT = ["train.steps=2", "train.validations=1"]


def configured(*assignments, **options):
    return configure(assignments=[*TINY, *assignments], **options).settings


def test_its_own_tests_pass(example):
    tests = [
        test for name, test in runpy.run_path(EXAMPLE / "test_contract.py").items() if name[:5] == "test_"
    ]
    listed = svs("plugins", "--json").json
    assert (len(listed["plugins"]), listed["problems"]) == (len(tests), [])
    for test in tests:
        test()


def test_the_guide_shows_its_files_as_they_are():
    guide = (EXAMPLE.parents[1] / "docs/guides/plugins.md").read_text()
    for file in EXAMPLE.glob("svs_example/[!_]*.py"):
        assert f"```python\n{file.read_text()}```" in guide, file.name


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("model.block=gated-cnv", "model.block: there is no 'gated-cnv'. Did you mean 'gated-conv'?"),
        (
            "model.block_settings.gated-conv.kernel=4",
            "model.block_settings.gated-conv.kernel: should be 3, 5",
        ),
        ("model.block_settings.gated-conv=4", "model.block_settings.gated-conv: should be a section"),
        (
            "train.loss_settings.log-mse.floor=1",
            "train.loss_settings.log-mse.floor: there is no such setting",
        ),
        ("train.augment.effects.tlt=1", "train.augment.effects.tlt: there is no 'tlt'. Did you mean 'tilt'?"),
        ("train.augment.effects.tilt=2", "train.augment.effects: should be less than or equal to 1"),
        ("train.augment.effect_settings.tilt.amount=1", "train.augment.effect_settings.tilt.amount: should"),
        ("gate.metric_margins.pause-lvl=1", "gate.metric_margins: there is no 'pause-lvl'. Did you mean"),
        (
            "evaluate.metric_settings.pause-level.share=2",
            "evaluate.metric_settings.pause-level.share: should",
        ),
        ("model={family: framewise, width: 0}", "model.width: should be greater than 0"),
        (
            "search.space={model: {block_settings: {gated-conv: {kernel: [3, 4]}}}}",
            "search.space.model.block_settings.gated-conv.kernel: should be 3, 5",
        ),
        (
            "search.space={train.loss_settings.log-mse.floor: [-3]}",
            "search.space.train.loss_settings.log-mse.floor: this is not a setting to search. Did you mean",
        ),
    ],
)
def test_a_wrong_setting_is_refused_at_its_path(example, assignment, message):
    with pytest.raises(UserError, match=f"^{re.escape(message)}"):
        configure(assignments=[assignment], searching=True)


def test_a_search_varies_its_settings_and_starts_from_their_defaults(example):
    space = {
        "model.block": ["tfc", "gated-conv"],
        "model.block_settings.gated-conv.kernel": [5, 3],
        "train.loss.log-mse": {"low": 0.0, "high": 1.0},
        "train.augment.effects.tilt": [0, 0.5],
    }
    settings = configured(f"search.space={json.dumps(space)}", searching=True).study
    [start] = SearchSpace.of(settings).starting_points(settings)
    assert start == dict(zip(list(space)[1:], [3, 0, 0], strict=True))


def test_a_preset_turns_its_augmentation_off_unless_that_is_set_again(example):
    Path("params.yaml").write_text("train: {augment: {effects: {tilt: 0.5}}}")
    assert configure(preset="framewise-small").settings.train.augment.effects == {}
    pinned = ["search.presets={framewise-small: {}}", "train.augment.effects.tilt=1", "train.loss.log-mse=2"]
    assert configure(assignments=pinned, searching=True).settings.search.presets["framewise-small"] == {
        "train.augment.effects.tilt": [1],
        "train.loss": [{"waveform-l1": 1, "log-mse": 2}],
    }


def test_an_augmentation_changes_only_the_stems_that_draw_it_on_any_device(example, workspace, corpus):
    def drawn(probability, **options):
        settings = tiny("stems=[vocals, accompaniment]", f"train.augment.effects.tilt={probability}")
        sampler = TrainingJob.of(workspace, settings.job, corpus).sampler
        with closing(batches(sampler, range(16), 3, torch.device("cpu"), **options)) as stream:
            return next(stream)

    plain = drawn(0)
    tilted = drawn(0.5)
    changed = (plain.targets != tilted.targets).flatten(2).any(-1)
    assert 8 <= changed.sum() <= 24
    torch.testing.assert_close(tilted.targets.sum(1), tilted.mixtures)
    torch.testing.assert_close(drawn(0.5, augment_on_device=True).targets, tilted.targets)


def test_an_ensemble_records_its_members_plugins_and_is_refused_without_them(example):
    sections = [{"family": "framewise"}, configured("model.block=gated-conv").model]
    members = [build_model(section, signature()) for section in sections]
    loss = PluginRecord(kind="loss", name="log-mse")
    members[0].provenance = Provenance(plugins=[loss])
    save_model(average(members), Path("both"))
    description = read_description(Path("both"))
    assert [record.name for record in description.plugins] == ["framewise", "gated-conv"]
    assert description.provenance.plugins == [loss]

    audio = np.random.default_rng(0).normal(0, 0.1, 3000)
    alone = [separator_of(member, backend="eager").separate(audio, 8000)["vocals"] for member in members]
    both = separator_of(load_model(Path("both")), backend="eager").separate(audio, 8000)["vocals"]
    assert both == pytest.approx(np.mean(alone, axis=0), abs=1e-5)

    sys.path.remove(str(example))
    with pytest.raises(UserError, match=r"framewise.*svs-example"):
        load_model(Path("both"))


def test_a_trained_model_records_it_and_is_refused_without_it(example, workspace, corpus):
    train(workspace, configured(*ALL, *SHORT), corpus.version, Path("model"))
    model = load_model(Path("model"))
    assert "svs_example" not in Path("model/model.json").read_text()
    publish(workspace, "svs", model, None)
    card = svs("models", "card", "1").out
    assert re.findall(r"the (.*), from svs-example 0.1.0", card) == [
        "U-Net block gated-conv",
        "loss log-mse",
        "augmentation tilt",
    ]
    [requirements] = workspace.root.glob("artifacts/**/requirements.txt")
    assert "svs-example==0.1.0" in requirements.read_text().split()

    sys.path.remove(str(example))
    remedy = r"This model needs a plug-in: the U-Net block gated-conv.*`pip install svs-example==0\.1\.0`\.$"
    with pytest.raises(UserError, match=remedy):
        load_model(Path("model"))
    with pytest.raises(UserError, match=remedy):
        open_version_model(workspace, "svs", 1)
    with pytest.raises(UserError, match=r"Unless fine_tune\.loss names another loss.*svs-example==0\.1\.0"):
        with_fine_tuning_recipe(tiny("train.init=model"), model)


def test_a_model_is_refused_by_another_package_and_warns_of_another_version(monkeypatch, caplog):
    def reinstall(package, version):
        sys.path.pop(0)
        install(monkeypatch, package, BLOCK, "svs.blocks", {"gated-conv": "GatedConv"}, version)

    install(monkeypatch, "ours", BLOCK, "svs.blocks", {"gated-conv": "GatedConv"})
    save_model(build_model(tiny("model.block=gated-conv").model, signature(8000)), Path("model"))
    reinstall("ours", "2.0")
    load_model(Path("model"))
    assert re.fullmatch(r".*from ours 1\.0, .* version 2\.0\.", caplog.messages[-1])
    reinstall("theirs", "1.0")
    with pytest.raises(UserError, match=r"from ours 1\.0, but here that name belongs to the package theirs"):
        load_model(Path("model"))


def test_a_model_folder_cannot_have_a_module_imported(monkeypatch):
    Path("mine.py").write_text(BLOCK)
    Path("params.yaml").write_text("plugins: [mine]")
    save_model(build_model(configured("model.block=gated-conv").model, signature(8000)), Path("model"))
    svs("models", "export", "model", "--out", "copy")  # a command that reads no settings

    Path("params.yaml").unlink()
    del sys.modules["mine"]
    monkeypatch.syspath_prepend(Path.cwd())
    description = json.loads(Path("model/model.json").read_text())
    description["provenance"]["settings"] = {"plugins": ["mine"]}
    description["plugins"][0] |= {"package": "mine", "version": "1"}
    Path("model/model.json").write_text(json.dumps(description))
    assert "needs a plug-in" in svs("models", "export", "model", "--out", "copy", status=2).err
    assert "mine" not in sys.modules


def test_an_edit_redoes_the_work_that_used_it_and_no_other(workspace, corpus):
    def keys(*assignments):
        settings = configured("plugins=[mine]", *SHORT, *assignments)
        return [study_code(settings.study), dependencies(workspace, settings)]

    def is_reused():
        settings = configured("plugins=[mine]", "train.loss=log-mse", *SHORT)
        return train(workspace, settings, corpus.version, Path("model")).reused

    Path("mine.py").write_text(LOSS)
    searched = "search.space={train: {loss: [si-sdr, {log-mse: 1}]}}"
    without = keys()
    before = keys(searched)
    assert [is_reused(), is_reused()] == [False, True]
    assert "mine" not in Path("model/model.json").read_text()
    Path("mine.py").write_text(LOSS.replace("log10", "log2"))
    assert not is_reused()
    assert not set(before) & set(keys(searched))
    assert keys() == without


def test_the_dashboard_offers_its_block_and_family_and_searches_them(example, workspace):
    page = PageClient(workspace).get("/search").text
    assert 'value="gated-conv"' in page
    assert 'value="framewise"' in page

    site = Site(workspace, "tester")
    ticked = [("families", "unet"), ("families", "framewise"), ("blocks", "gated-conv")]
    fields = [*SearchForm.suggested(site, "", "synthetic").values.items(), *ticked]
    form = SearchForm.filled(ImmutableMultiDict(fields)).check(site)
    assert form.errors == {}
    assert form.settings.search.presets.keys() == {"unet-small", "framewise-small"}
    assert "gated-conv" in form.command


def test_a_cluster_refuses_a_file_that_its_pods_lack():
    Path("mine.py").write_text(LOSS)
    assert "pods cannot read" in svs("pipeline", "compile", "--set", "plugins=[mine]", status=2).err


@pytest.mark.slow
def test_a_run_searches_trains_on_two_ranks_and_promotes_with_a_package_and_a_module(
    example, workspace, corpus
):
    """The block is a named module's, which the steps, the search's workers and the ranks must each import."""
    Path("mine.py").write_text(BLOCK.replace("gated-conv", "mine"))
    space = "search.space={model: {block: [mine, gated-conv]}}"
    run = ["plugins=[mine]", *ALL[1:], space, "search.trials=2", "train.steps=80", "train.learning_rate=0.02"]
    run += ["distributed.processes=2", "model.block=[mine, gated-conv]", "search.space.model.block=null"]
    run += ["search.space.model.block_settings.mine.kernel=[3, 5]"]
    Path("params.yaml").write_text(tiny(*run).model_dump_json())
    svs("run", "--data", corpus.version)
    [version] = svs("models", "list", "--json").json
    assert "champion" in version["aliases"]
    packages = {each["name"]: each["package"] for each in version["lineage"]["plugins"]}
    assert packages == {"mine": None} | dict.fromkeys(["gated-conv", "log-mse", "tilt"], "svs-example")


@pytest.mark.slow
@pytest.mark.parametrize(
    "section", [tiny("model.block=gated-conv").model, {"family": "framewise"}], ids=["block", "family"]
)
def test_it_is_exported_and_runs_through_mlflow(example, workspace, section):
    import onnxruntime

    model = build_model(section, signature(8000, 1)).eval()
    publish(workspace, "svs", model, None)
    mixture = np.random.default_rng(0).normal(0, 0.1, (1, 1, model.chunk_samples)).astype(np.float32)
    svs("models", "export", "1", "--out", "model.onnx")
    session = onnxruntime.InferenceSession("model.onnx")
    [stems] = session.run(None, {session.get_inputs()[0].name: mixture})
    np.testing.assert_allclose(stems, model(torch.from_numpy(mixture)).detach(), atol=1e-4)

    [stored] = workspace.root.glob("artifacts/**/MLmodel")
    program = "import mlflow.pyfunc, sys; print(*mlflow.pyfunc.load_model(sys.argv[1]).predict([0.1] * 99))"
    printed = subprocess.check_output([sys.executable, "-c", program, stored.parent], text=True)
    assert printed.split() == ["vocals", "accompaniment"]
