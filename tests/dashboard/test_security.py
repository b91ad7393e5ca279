import pytest

from svs.dashboard.pages import common, data, listen, models, runs, schedules, search
from svs.dashboard.security import SecurityPolicy
from svs.launch.runs import list_runs
from svs.launch.schedules import list_schedules
from svs.registry.gate.decisions import history
from tests.commands import svs
from tests.dashboard.page_client import PageClient

SCHEDULE = {"name": "weekly", "cron": "0 3 * * 1", "source": "synthetic"}
PARTS = {"name": "svs", "number": 2, "action": "remove", "version": "0", "task_id": "0"}
POST_ROUTES = [
    route.path
    for section in (search, runs, models, listen, schedules, data, common)
    for route in section.router.routes
    if "POST" in route.methods
]


def test_posts_without_the_csrf_token_or_from_another_origin_are_rejected(client, workspace, run_id):
    fields = SCHEDULE | {"force": "on", "reason": "why not", "champion": "1"}
    assert len(POST_ROUTES) >= 10
    for path in POST_ROUTES:
        address = path.format(run_id=run_id, **PARTS)
        for token, headers in [
            ("", {}),
            ("wröng", {}),
            (client.security.form_token, {"Origin": "http://localhost:1"}),
            (client.security.form_token, {"Origin": "null"}),
        ]:
            assert client.post(address, data=fields | {"token": token}, headers=headers).status_code == 403
    assert (len(list_runs(workspace)), len(history(workspace, "svs")), list_schedules(workspace)) == (
        1,
        1,
        [],
    )

    client.send_form("/schedules", fields)
    assert [schedule.name for schedule in list_schedules(workspace)] == ["weekly"]


def test_a_non_loopback_host_requires_a_token():
    for option in (["--host", "0.0.0.0"], ["--allow-host", "studio.test"]):
        assert "SVS_TOKEN" in svs("dashboard", *option, status=2).err


@pytest.mark.parametrize(
    ("host", "password", "status"),
    [
        ("Studio.test:8050", "secret", 200),
        ("[::1]:8050", "secret", 200),
        ("studio.test", "guess", 401),
        ("other.test", "secret", 403),
        ("localhost.other.test", "secret", 403),
    ],
)
def test_requests_need_both_the_token_and_an_allowed_host(workspace, monkeypatch, host, password, status):
    monkeypatch.setenv("SVS_TOKEN", "secret")
    client = PageClient(workspace, SecurityPolicy.of("127.0.0.1", ["studio.test"]))
    assert client.get("/runs", headers={"Host": host}, auth=("me", password)).status_code == status


def test_content_security_policy_forbids_inline_and_third_party_scripts(workspace):
    client = PageClient(workspace)
    for reply in client.get("/runs"), client.get("/nowhere"), client.get("/", headers={"Host": "a.test"}):
        policy = reply.headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy
        assert "script-src 'self';" in policy
        assert "unsafe" not in policy


def test_path_traversal_gets_404(workspace):
    client = PageClient(workspace)
    client.get("/runs")
    assert (workspace.root / "svs.db").exists()
    scripts = ("/static/0/..%2Fapp.py", "/static/0/app.py", "/static/%2E%2E/app.py")
    for address in (*scripts, "/listen/%2E%2E/%2E%2E/svs.db", "/data/..%2F.."):
        assert client.get(address).status_code == 404


def test_the_clients_token_reads_the_metrics_and_can_start_or_promote_nothing(workspace, monkeypatch):
    monkeypatch.setenv("SVS_CLIENT_TOKEN", "separates")
    assert "Set SVS_TOKEN" in svs("dashboard", "--allow-host", "studio.test", status=2).err
    monkeypatch.setenv("SVS_TOKEN", "secret")
    client = PageClient(workspace, SecurityPolicy.of("127.0.0.1", []))
    assert client.get("/metrics").status_code == 401
    client.headers["Authorization"] = "Bearer separates"
    assert client.get("/metrics").status_code == 200
    assert "only separate" in client.get("/").json()["error"]
    for path in POST_ROUTES:
        address = path.format(run_id="1", **PARTS)
        assert client.post(address, data=SCHEDULE | {"token": client.security.form_token}).status_code == 401
