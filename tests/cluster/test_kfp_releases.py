"""The pipeline on each release of Kubeflow Pipelines, and what is in front of one."""

from pathlib import Path

import pytest
import yaml
from google.protobuf.json_format import ParseError

from svs.launch.runs import get_run, start_run
from svs.launch.schedules import list_schedules
from tests.cluster.kfp_api import GATEWAY_PAGE
from tests.cluster.kfp_fixtures import kfp as kfp
from tests.cluster.kfp_protos import RELEASES, parse_strictly
from tests.cluster.test_placement import EVERYTHING
from tests.commands import svs
from tests.tiny import tiny


def documents(*assignments):
    svs("pipeline", "compile", *(f"--set={each}" for each in assignments))
    return list(yaml.safe_load_all(Path("pipeline.yaml").read_text()))


def test_the_compiled_pipeline_parses_strictly_under_every_release():
    compiled = documents(*EVERYTHING)
    assert [parse_strictly(release, *compiled).pipeline_info.name for release in RELEASES] == ["svs"] * 4


@pytest.mark.parametrize(
    ("version", "older", "field"), [("2.16", "2.15.0", "securityContext"), ("2.18", "2.17.0", "policy")]
)
@pytest.mark.slow
def test_a_pipeline_for_one_release_uses_what_the_one_before_lacks(version, older, field):
    compiled = documents(f"cluster.kfp_version={version}")
    parse_strictly(RELEASES[RELEASES.index(older) + 1], *compiled)
    with pytest.raises(ParseError, match=field):
        parse_strictly(older, *compiled)


@pytest.mark.parametrize("release", RELEASES)
def test_each_release_accepts_a_run_and_the_older_ones_state_the_loss(kfp, release):
    kfp.release = release
    warning = " ".join(svs("pipeline", "submit").err.split())
    [run] = kfp.runs.values()
    assert ("POLICY_ALWAYS" in str(run.pipeline_spec)) == (release == "2.18.2")
    assert ("not one that crashes" in warning) == (release != "2.18.2")
    assert ("runAsNonRoot" in str(run.pipeline_spec)) == (release != "2.15.0")


@pytest.mark.slow
def test_a_server_that_names_no_release_gets_the_oldests_pipeline_and_an_older_one_none(kfp):
    kfp.release, kfp.tag = "2.15.0", "unknown"
    assert "cluster.kfp_version" in svs("pipeline", "submit").err
    kfp.tag = "2.14.3"
    assert "2.14, and svs needs 2.15" in " ".join(svs("pipeline", "submit", status=2).err.split())
    assert len(kfp.runs) == 1


@pytest.mark.parametrize(
    "answer",
    [
        GATEWAY_PAGE,
        (404, "application/json", '{"code": 5, "message": "Not Found"}'),  # KFP's own, for an unknown path
    ],
)
def test_a_gateways_404_ends_no_run_and_removes_no_schedule(kfp, workspace, monkeypatch, answer):
    monkeypatch.setenv("SVS_DATABASE_URL", workspace.database_url)
    run_id = start_run(workspace, tiny(), "anna", backend="kfp")
    svs("schedule", "add", "weekly", "--cron", "0 3 * * 1")
    kfp.gateway = answer
    assert get_run(workspace, run_id).state == "running"
    for command in (["schedule", "remove", "weekly"], ["runs", "cancel", run_id]):
        assert "SVS_KFP_HOST" in svs(*command, status=2).err
    assert get_run(workspace, run_id).state == "running"
    assert [(schedule.name, schedule.paused) for schedule in list_schedules(workspace)] == [("weekly", False)]
