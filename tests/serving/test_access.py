import re

import pytest

from svs.errors import UserError
from svs.serving.access import Access, listen
from tests.commands import svs


def test_all_routes_but_the_health_probes_require_the_token(start):
    client = start(access=Access("s3cret", local_only=False)).client
    for path in ("/v2/health/live", "/v2/health/ready"):
        assert client.get(path).status_code == 200
    for path in ("/v2", "/v2/models/svs", "/v1/status", "/metrics", "/docs", "/openapi.json", "/nowhere"):
        assert client.get(path).status_code == 401
    for wrong in (b"", b"Bearer", b"Bearer s3cre", b"Bearer s3crett", b"s3cret", b"Basic ?a", b"Bearer \xe9"):
        reply = client.separate(headers={"Authorization": wrong})
        assert (reply.status_code, reply.headers["WWW-Authenticate"]) == (401, "Bearer")
        assert reply.headers["X-Model-Version"] == "7"
    assert (
        client.separate(headers={"Authorization": "bearer s3cret", "Host": "svs.example"}).status_code == 200
    )


def test_the_token_is_accepted_as_a_basic_auth_password(start):
    client = start(access=Access("s3cret", local_only=False)).client
    assert (
        client.get("/docs", headers={"Accept": "text/html"}).headers["WWW-Authenticate"].startswith("Basic")
    )
    assert client.get("/docs", auth=("anyone", "s3cret")).status_code == 200
    assert client.get("/docs", auth=("s3cret", "")).status_code == 401


def test_the_server_takes_the_clients_token_beside_the_other_or_alone(start, monkeypatch):
    def statuses():
        client = start(access=Access.for_host("svs.example", for_clients=True)).client
        tokens = ("clients", "s3cret", "")
        return [
            client.separate(headers={"Authorization": f"Bearer {each}".strip()}).status_code
            for each in tokens
        ]

    monkeypatch.setenv("SVS_CLIENT_TOKEN", "clients")
    assert statuses() == [200, 401, 401]
    monkeypatch.setenv("SVS_TOKEN", "s3cret")
    assert statuses() == [200, 200, 401]
    monkeypatch.setenv("SVS_CLIENT_TOKEN", "s3cret")
    assert "equals SVS_TOKEN" in svs("serve", status=2).err


def test_without_a_token_foreign_hosts_and_origins_get_403(server):
    client = server.client
    assert client.get("/v1/status", headers={"Host": "svs.example"}).status_code == 403
    assert client.separate(headers={"Origin": "http://svs.example"}).status_code == 403
    assert client.separate(headers={"Origin": str(client.base_url).rstrip("/")}).status_code == 200
    for host in ("localhost:8080", "[::1]:8080", "[::1]", "127.0.0.1"):
        assert client.get("/v1/status", headers={"Host": host}).status_code == 200


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "svs.example"])
def test_a_non_loopback_host_requires_a_token_or_allow_unauthenticated(host, monkeypatch):
    with pytest.raises(UserError, match="--allow-unauthenticated"):
        Access.for_host(host)
    assert Access.for_host(host, unprotected=True) == Access(None, local_only=False)
    monkeypatch.setenv("SVS_TOKEN", "s3cret\n")
    assert Access.for_host(host) == Access("s3cret", local_only=False)


def test_an_empty_token_is_an_error(monkeypatch):
    monkeypatch.setenv("SVS_TOKEN", "")
    with pytest.raises(UserError, match="SVS_TOKEN is empty"):
        Access.for_host("127.0.0.1")


def test_serve_checks_for_a_token_before_binding_the_port(monkeypatch):
    monkeypatch.setattr("svs.serving.server.listen", lambda *_: pytest.fail("it went on to listen"))
    assert "Set SVS_TOKEN" in svs("serve", "--host", "0.0.0.0", status=2).err


def test_a_port_in_use_gets_a_clear_error():
    listener, url = listen("127.0.0.1", 0)
    with listener:
        assert "already in use" in svs("serve", "--port", url.rpartition(":")[2], status=2).err


def test_the_openapi_page_loads_no_external_assets(server):
    page = server.client.get("/docs").text
    assets = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(assets) == 3
    assert "http" not in page.replace("http-equiv", "")
    assert all(server.client.get(asset).status_code == 200 for asset in [*assets, "/openapi.json"])
