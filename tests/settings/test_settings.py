from pathlib import Path

import pytest

from svs.errors import UserError
from svs.models.factory import build_without_weights, families, presets, with_model_defaults
from svs.settings import Settings
from svs.settings.layers import file_layer, flatten
from svs.steps.configure import configure
from tests.commands import svs
from tests.songs import write_source

ROOT = Path(__file__).parents[2]


def test_params_yaml_holds_every_setting_at_its_default():
    defaults = Settings().model_dump() | {"plugins": []}  # a dump leaves it out while it is empty
    defaults["model"] = with_model_defaults(defaults["model"])
    assert file_layer(ROOT / "params.yaml").values == dict(flatten(defaults))


def test_each_layer_overrides_earlier_ones_and_origins_are_reported():
    Path("params.yaml").write_text("seed: 1\ntrain: {minutes: 2, batch_size: 6, warmup: 0.2}")
    shown = svs("settings", "--profile", "musdb18", "--set", "train.warmup=0.3", "--json").json
    found = dict(flatten(shown["settings"]))
    expected = {
        "device": ("auto", "default"),
        "seed": (1, "params.yaml"),
        "train.batch_size": (64, "profile musdb18"),
        "train.warmup": (0.3, "--set"),
    }
    assert {path: (found[path], shown["origins"][path]) for path in expected} == expected


@pytest.mark.parametrize("profile", ["quick", "cpu", "musdb18", "musdb18-unet"])
def test_every_profile_searches_block_type_and_depth(profile):
    settings = configure(profile=profile, searching=True).settings
    assert settings.searches
    assert {"block", "depth"} <= settings.search.space["model"].keys()


def test_the_musdb18_profile_has_its_papers_bs_roformer():
    model = build_without_weights(configure(profile="musdb18").settings.model)
    assert round(model.count_parameters() / 1e6, 1) == 72.2


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("model.layers=6", "model.layers: the family bs-roformer has no such setting. It is one of .*unet"),
        ("model.block=tfc", "model.block: there is no 'tfc'"),
        ("search.space={model: {block: [tdc, tfc]}}", "search.space.model.block: there is no 'tdc'"),
    ],
)
def test_a_profile_keeps_its_family_and_refuses_the_settings_of_another(assignment, words):
    with pytest.raises(UserError, match=words):
        configure(profile="musdb18", assignments=[assignment], searching=True)
    assert configure(profile="musdb18-unet", assignments=[assignment]).settings.model["family"] == "unet"


@pytest.mark.parametrize("family", sorted(families().keys() - {"unet"}))
def test_a_file_of_defaults_whose_family_alone_is_changed_gives_that_familys_defaults(family, caplog):
    text = (ROOT / "params.yaml").read_text()
    Path("params.yaml").write_text(text.replace("family: unet", f"family: {family}"))
    settings = configure(searching=True).settings
    assert (settings.model, settings.searches) == (with_model_defaults({"family": family}), False)
    assert "they are left out" in caplog.text


def test_a_value_that_the_user_chose_is_no_leftover():
    text = (ROOT / "params.yaml").read_text().replace("family: unet", "family: dttnet")
    Path("params.yaml").write_text(text.replace("width: 16", "width: 12"))
    assert configure().settings.model["width"] == 12
    Path("params.yaml").write_text(text.replace("rnn_bottleneck: 16", "rnn_bottleneck: 4"))
    with pytest.raises(UserError, match="rnn_bottleneck: the family dttnet has no such setting"):
        configure()
    Path("params.yaml").write_text("model: {family: dttnet, depth: 7}")  # the U-Net's default too
    assert configure().settings.model["depth"] == 7


@pytest.mark.parametrize("command", [["run"], ["train", "--out", "model"], ["search"]])
def test_a_model_that_cannot_be_built_is_refused_before_the_data_is_prepared(command, workspace):
    for source in ("synthetic", write_source(Path("stems"), train=1, valid=1, test=0)):
        refusal = svs(*command, "--data", source, "--set", "model.hop=4096", status=2).err
        assert "model.hop: windows of" in refusal
    assert not (workspace.root / "data").exists()


def test_a_model_that_the_datas_rate_or_the_search_makes_buildable_is_not_refused():
    source = write_source(Path("masters"), train=1, valid=1, test=0, seconds=0.1, rate=192_000)
    wide = ["model.hop=4096", "model.bands=null"]
    assert configure(assignments=wide, flags={"data.source": str(source)}, searching=True).settings.searches
    Path("params.yaml").write_text("model: {depth: 21}")  # the space has smaller ones
    assert configure(searching=True).settings.searches
    with pytest.raises(UserError, match="cannot be halved"):
        configure(assignments=["search.trials=0"], searching=True)


def test_brackets_in_a_string_or_a_comment_are_no_nesting():
    Path("params.yaml").write_text(f"data:\n  licence: '{'[' * 30}' # {'{' * 30}\n")
    assert configure().settings.data.licence == "[" * 30


def test_the_musdb18_unet_profile_is_the_papers_recipe():
    profile, preset = configure(profile="musdb18-unet").settings, configure(preset="tfc-tdf-7").settings
    budget = {"steps", "validations", "patience", "checkpoint_seconds"}
    assert profile.model == preset.model
    assert profile.train.model_dump(exclude=budget) == preset.train.model_dump(exclude=budget)


@pytest.mark.parametrize("preset", presets())
def test_a_preset_is_trained_as_it_is_and_not_searched(preset):
    settings = configure(ROOT / "params.yaml", "cpu", preset, searching=True).settings
    assert settings.model == with_model_defaults(presets()[preset].model)
    assert not settings.searches


def test_a_setting_given_on_the_command_line_is_removed_from_the_search_space():
    one = configure(assignments=["model.depth=9"], searching=True).settings
    both = configure(assignments=["model.depth=9", "model.block=tfc"], searching=True).settings
    assert (list(one.search.space["model"]), one.searches, both.searches) == (["block"], True, False)


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("train.lerning_rate=1", ["train.lerning_rate", "Did you mean 'learning_rate'"]),
        ("train.steps=-1", ["train.steps", "greater than 0"]),
        ("train.steps=many", ["train.steps", "'many'"]),
        ("train.steps=null", ["train", "no budget"]),
        ("train.learning_rate=.nan", ["train.learning_rate", "finite"]),
        ("train.loss=waveform-l2", ["train.loss", "Did you mean 'waveform-l1'"]),
        ("model.block=tfc-tdx", ["model.block", "Did you mean 'tfc-tdf'"]),
        ("model.depth=4", ["depth 4 is even"]),
        ("model.family=unit", ["model.family", "Did you mean 'unet'"]),
        ("evaluate.engine=musival", ["evaluate.engine", "Did you mean 'museval'"]),
        ("search.space={model: {dept: [3]}}", ["search.space.model.dept", "Did you mean 'model.depth'"]),
        ("search.space={model: {block: [tfx]}}", ["search.space.model.block", "'tfx'"]),
        ("search.space={model: {depth: 3}}", ["search.space.model.depth", "list of choices"]),
        ("search.space={model: {width: {low: 9, high: 2}}}", ["search.space.model.width", "low"]),
        ("name=a/b", ["name", "cannot be a name"]),
        ("seed", ["KEY=VALUE"]),
    ],
)
def test_a_bad_setting_is_refused_with_its_path_and_a_remedy(assignment, words):
    with pytest.raises(UserError) as refusal:
        configure(assignments=[assignment], searching=True)
    assert [word for word in words if word not in str(refusal.value)] == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_settings_accept_common_encodings_and_spellings(encoding):
    lines = ["data:", "  licence: Café ♪", "model:", "  block: TFC_TDF", "train:", "  learning_rate: 1e-3"]
    lines += ["  steps: 2e3", "  loss: Waveform_MSE", "gate:", "  approval: yes"]
    Path("params.yaml").write_bytes("\r\n".join(lines).encode(encoding))
    settings = configure().settings
    assert (settings.data.licence, settings.model["block"]) == ("Café ♪", "tfc-tdf")
    assert (settings.train.learning_rate, settings.train.steps) == (0.001, 2000)
    assert (settings.train.loss, settings.gate.approval) == ("waveform-mse", True)


@pytest.mark.parametrize("text", ["", "# nothing yet\n", "train:\n  # steps: 5\n"])
def test_an_empty_file_or_section_leaves_the_defaults(text):
    defaults = configure().settings
    Path("params.yaml").write_text(text)
    assert configure().settings == defaults


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"seed: 1\ndevice: cpu\nseed: 2\n", "line 3.*duplicate"),
        (b"seed: 1\ntrain:\n\tsteps: 5\n", "line 3.*tab"),
        (b"seed: 1\nname: Caf\xe9\n", "line 2.*UTF-8"),
        (b"- seed\n", "key: value"),
        (b"a: " + b"[" * 5000, "nested"),
        (b"a: &a [*a]", "nested"),
        (b"#" * 2_000_000, "1 MB"),
        (
            b"".join(b"a%d: &a%d [%s]\n" % (i, i, b"*a%d," % (i - 1) * 9 if i else b"0") for i in range(9)),
            "values",
        ),
    ],
    ids=["duplicate", "tab", "code page", "list", "deep", "circular", "large", "expanding"],
)
def test_a_broken_file_is_refused_with_its_line(content, words):
    Path("params.yaml").write_bytes(content)
    with pytest.raises(UserError, match=words):
        configure()


@pytest.mark.parametrize("space", ["\u00a0", "\u202f", "\u3000", " \u200b"], ids=ascii)
def test_spaces_that_were_copied_from_a_web_page_are_spaces(space):
    text = "seed : 3 # a note\nstems: [vocals, drums ]\ntrain:\n  steps: 5 \ndata:\n  licence: ".replace(
        " ", space
    )
    Path("params.yaml").write_text(f"{text}CC{space}BY\n", encoding="utf-8")
    settings = configure().settings
    assert (settings.seed, settings.stems, settings.train.steps) == (3, ["vocals", "drums"], 5)
    assert settings.data.licence == f"CC{space}BY"


def test_a_device_may_be_written_in_capitals():
    assert [Settings(device=name).device for name in ("CPU", "Cuda:1")] == ["cpu", "cuda:1"]
