"""The alerts' rules under Prometheus's own promtool, on series of the names that svs really exports."""

import re
from pathlib import Path

import yaml

from tests.dashboard.page_client import PageClient
from tests.infra.manifests import ROOT, output
from tests.programs import program
from tests.serving.conftest import model, server, start  # noqa: F401

RULES = yaml.safe_load((ROOT / "infra/components/alerts/rules.yaml").read_text())["spec"]
ALERTS = [rule["alert"] for rule in RULES["groups"][0]["rules"]]

DASHBOARD = 'up{job="svs-dashboard"}'
SERVER = 'up{job="svs-server"}'
FAILED = 'svs_schedule_failed{schedule="weekly"}'
DUE = 'svs_schedule_due_timestamp_seconds{schedule="weekly"}'
PROGRESS = 'svs_run_progress{run="a",schedule="weekly"}'
ANSWERED = 'svs_requests_total{route="separate",status="200"}'
HEALTHY = {  # a sample a minute, in promtool's notation
    DASHBOARD: "1x300",
    SERVER: "1x300",
    FAILED: "0x300",
    DUE: "86400x300",
    ANSWERED: "0+10x300",
    'svs_source_up{source="registry"}': "1x300",
    "svs_following{}": "1x300",
    'svs_champion_version{model="svs"}': "1x300",
}
# What differs from HEALTHY, and the alerts that fire at some minutes.
CASES = {
    "a long training": ({PROGRESS: "0+0.0001x300", DUE: "600x300"}, {290: []}),
    "a failed run, then a good one": (
        {FAILED: "0x9 1x49 0x99"},
        {5: [], 30: ["SvsRetrainingFailed"], 70: []},
    ),
    "no run at its time": ({DUE: "600x300"}, {65: [], 75: ["SvsRetrainingOverdue"]}),
    "a run that stops": ({PROGRESS: "0+0.01x20 0.2x279"}, {210: [], 220: ["SvsRunStuck"]}),
    "a run that stops, and a new dashboard": (
        {
            'svs_run_progress{run="a",pod="1"}': "0x99 stale",
            'svs_run_progress{run="a",pod="2"}': "_x100 0x200",
        },
        {200: ["SvsRunStuck"]},
    ),
    "errors": ({'svs_requests_total{route="infer",status="500"}': "0+1x300"}, {20: ["SvsServerFailing"]}),
    "a rare error": ({'svs_requests_total{route="infer",status="500"}': "0+0.1x300"}, {20: []}),
    "bad uploads": ({'svs_requests_total{route="separate",status="415"}': "0+9x300"}, {20: []}),
    "a failed job, and later another": (
        {'svs_job_outcomes_total{outcome="failed"}': "_x10 1x49 2x99"},
        {5: [], 12: ["SvsJobsFailing"], 40: [], 65: ["SvsJobsFailing"], 90: []},
    ),
    "jobs of damaged songs": ({'svs_job_outcomes_total{outcome="refused"}': "0+1x300"}, {20: []}),
    "no champion yet": (
        {
            'svs_requests_total{route="ready",status="503"}': "0+6x300",
            "svs_following{}": "0x300",
            'svs_champion_version{model="svs"}': "_",
        },
        {30: []},
    ),
    "a champion that does not load": ({"svs_following{}": "0x300"}, {10: [], 20: ["SvsChampionNotServed"]}),
    "one of two servers down": ({'up{job="svs-server",pod="2"}': "0x300"}, {20: []}),
    "the server down": ({SERVER: "1x9 0x99"}, {12: [], 20: ["SvsServerDown"]}),
    "no pod of the server": ({SERVER: "_"}, {20: ["SvsServerDown"]}),
    "the dashboard down": ({DASHBOARD: "0x99"}, {5: [], 20: ["SvsDashboardDown"]}),
    "nothing scraped": ({DASHBOARD: "_", SERVER: "_"}, {20: ["SvsDashboardDown"]}),
    "MLflow down": ({'svs_source_up{source="registry"}': "0x99"}, {5: [], 20: ["SvsRecordsUnreadable"]}),
}


def promtool_case(name, changes, expected):
    series = [
        {"series": key.replace("{", '{namespace="team",'), "values": values}
        for key, values in (HEALTHY | changes).items()
    ]
    checks = [
        {
            "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
            "eval_time": f"{minute}m",
            "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1} for alert in alerts],
        }
        for minute, alerts in expected.items()
    ]
    return {"name": name, "interval": "1m", "input_series": series, "promql_expr_test": checks}


def test_each_alert_fires_when_it_should_and_no_other_does():
    assert {alert for _, due in CASES.values() for alerts in due.values() for alert in alerts} == {*ALERTS}
    Path("rules.yaml").write_text(yaml.safe_dump(RULES))
    tests = [promtool_case(name, *case) for name, case in CASES.items()]
    Path("tests.yaml").write_text(yaml.safe_dump({"rule_files": ["rules.yaml"], "tests": tests}))
    assert "SUCCESS" in output(program("promtool"), "test", "rules", "tests.yaml")


def test_the_rules_name_only_metrics_and_routes_that_exist(workspace, server):  # noqa: F811
    server.client.separate()
    server.client.post("/v2/models/svs/infer")
    exported = server.client.get("/metrics").text + PageClient(workspace).get("/metrics").text
    expressions = " ".join(rule["expr"] for rule in RULES["groups"][0]["rules"])
    assert set(re.findall(r"svs_\w+", expressions)) <= set(re.findall(r"# TYPE (\w+)", exported))
    for route in re.search(r'route=~"(.*?)"', expressions)[1].split("|"):
        assert f'svs_requests_total{{route="{route}"' in exported


def test_the_manual_lists_every_alert():
    assert set(re.findall(r"`(Svs\w+)`", (ROOT / "docs/reference/http.md").read_text())) == {*ALERTS}
