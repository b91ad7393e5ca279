import subprocess
import sys

import pytest


@pytest.mark.slow
def test_schemathesis_finds_no_server_error_and_no_undocumented_reply(server):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    options = ["--checks", checks, "--seed", "1", "--max-examples", "60", "--no-color"]
    url = str(server.client.base_url.join("/openapi.json"))
    command = [sys.executable, "-m", "schemathesis.cli", "run", url, *options]
    done = subprocess.run(command, capture_output=True, text=True)
    print(done.stdout[-2500:])
    assert done.returncode == 0, done.stdout + done.stderr
    metrics = server.client.get("/metrics").text
    assert 'status="500"' not in metrics
    # It got past the names in the path, and into both parsers.
    assert 'route="infer",status="400"' in metrics
    assert 'route="separate",status="415"' in metrics
