from pathlib import Path

from svs.models.folder import model_digest, save_model
from tests.commands import svs
from tests.separation.fake_models import small_model
from tests.server_process import listening
from tests.serving.live_server import encoded


def test_a_model_folder_is_served_under_its_digest_with_no_workspace(workspace):
    save_model(model := small_model(), Path("model"))
    with listening(["serve", "--model", "model", "--backend", "torch"]) as client:
        reply = client.post("/v1/separate", files={"file": encoded()})
        assert (reply.status_code, reply.headers["X-Model-Version"]) == (200, model_digest(model))
        assert client.get(f"/v2/models/svs/versions/{model_digest(model)}/ready").status_code == 200
        assert client.get("/v1/status").json()["problem"] is None
    assert not workspace.root.exists()


def test_a_folder_without_a_model_is_refused_before_anything_listens():
    assert "not a model folder" in svs("serve", "--model", "./absent", status=2).err
