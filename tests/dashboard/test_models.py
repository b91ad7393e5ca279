from svs.registry.gate.decisions import history
from svs.registry.versions import aliased_version
from tests.dashboard.page_client import text
from tests.tiny import write_params


def champion(workspace):
    return aliased_version(workspace, "svs", "champion")


def test_a_better_version_is_promoted_and_rolled_back_once(client, workspace):
    page = text(client.send_form("/models/svs/2/promote", {"reason": "sounds cleaner"}))
    decision = history(workspace, "svs")[-1]
    assert (champion(workspace), decision.actor) == (2, "tester")
    assert f"{decision.summary.headline} {decision.summary.next_step} Roll back Hear its worst song" in page
    assert "`" not in page
    assert "sounds cleaner" in page
    assert f"{decision.figures.gain_db:.2f}" in page
    assert f"confidence interval is {decision.figures.gain_low_db:+.2f}" in page

    assert "Version 2 was rolled back" in text(client.send_form("/models/svs/rollback", {"champion": "2"}))
    assert "nothing was rolled back" in text(client.send_form("/models/svs/rollback", {"champion": "2"}))
    assert champion(workspace) == 1


def test_a_worse_version_is_refused_unless_forced_with_a_reason(client, workspace):
    client.send_form("/models/svs/2/promote")
    assert "Version 1 was refused because" in text(client.send_form("/models/svs/1/promote"))
    assert "needs a reason" in text(client.send_form("/models/svs/1/promote", {"force": "on", "reason": " "}))
    assert champion(workspace) == 2
    client.send_form("/models/svs/1/promote", {"force": "on", "reason": "the client prefers it"})
    assert champion(workspace) == 1


def test_a_runs_verdict_gives_way_to_a_later_decision(client, run_id):
    assert "Since this run" not in text(client.get(f"/runs/{run_id}"))
    client.send_form("/models/svs/2/promote")
    assert "Since this run: Version 2 does better" in text(client.get(f"/runs/{run_id}"))


def test_a_version_that_was_too_slow_is_judged_at_any_speed(client, workspace):
    write_params("gate.time_budget=0.0000001")
    assert "Accept any speed" in text(client.send_form("/models/svs/2/promote"))
    client.send_form("/models/svs/2/promote", {"any_speed": "on"})
    assert champion(workspace) == 2


def test_a_candidate_waits_for_approval(client, workspace):
    write_params("gate.approval=true")
    client.send_form("/models/svs/2/promote")
    assert "Version 2 has passed the gate and waits for approval" in text(client.get("/"))
    assert champion(workspace) == 1
    client.send_form("/models/svs/2/approve")
    assert champion(workspace) == 2
