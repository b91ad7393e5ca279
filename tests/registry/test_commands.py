from tests.commands import svs
from tests.songs import write_source


def test_promote_refuse_force_and_roll_back(registry, tmp_path):
    for version, grade in enumerate(["good", "poor"], 1):
        assert svs("models", "register", registry.folder(grade), "--json").json["version"] == version
    source = write_source(tmp_path / "songs", train=0, valid=3, test=0, seed=3)

    promoted = svs("models", "promote", 1, "--data", source, "--json").json
    assert (promoted["promoted"], promoted["champion"], len(promoted["figures"]["tracks"])) == (True, 1, 3)
    assert svs("models", "promote", "champion").out.startswith("Version 1 is already in use as the champion")
    refusal = " ".join(svs("models", "promote", 2, status=3).out.split())
    assert refusal.startswith("Version 2 was refused because it does worse than version 1, so keep using")
    assert "http://127.0.0.1:8050/models/svs/2/worst-song" in refusal
    assert "confidence interval" not in refusal
    assert "confidence interval" in svs("models", "history").out
    assert refusal.partition("Worst songs")[2].count("valid song") == 3
    assert svs("models", "promote", 2, "--json", status=3).json["promoted"] is False
    assert "--reason" in svs("models", "promote", 2, "--force", status=2).err
    svs("models", "promote", 2, "--force", "--reason", "[red]why not[/red] :100:")
    assert svs("models", "rollback", "--json").json["champion"] == 1

    assert ': "[red]why not[/red] :100:"\n' in svs("models", "history").out
    actions = [decision["action"] for decision in svs("models", "history", "--json").json]
    assert actions == ["promote", "promote", "promote", "force", "rollback"]
    listed = svs("models", "list", "--json").json
    assert [(entry["version"], entry["aliases"]) for entry in listed] == [(2, []), (1, ["champion"])]
    card = svs("models", "card", 2).out
    assert card.startswith("# svs\n")
    assert card.split("\n## ")[1].startswith("Verdict\n\n**Version 2 was rolled back, so version 1 is in use")


def test_pending_approval_exits_zero_and_the_synthetic_fallback_is_logged(registry):
    registry.add("good", synthetic=True, valid_sdr=11.5)
    done = svs("models", "promote", 1, "--set", "gate.approval=true")
    assert done.out.startswith("Version 1 passed its test, and waits for you to approve it")
    assert "`svs models approve 1 --name svs-synthetic`" in done.out
    assert "Using svs-synthetic" in done.err
    assert svs("models", "approve", "--json").json["champion"] == 1
    assert "11.50" in svs("models", "list").out


def test_an_empty_registry_says_what_to_do(registry):
    assert svs("models", "list", "--json").json == []
    for command in (["promote", 1], ["approve"], ["rollback"], ["history"], ["card"]):
        assert "`svs run` trains one" in svs("models", *command, status=2).err
