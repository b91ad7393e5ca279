import json
from pathlib import Path

import numpy as np
import pytest
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException

from svs.audio.read import read_audio
from svs.models.folder import save_model
from svs.serving import inference
from svs.serving.served_model import ServedModel
from tests.audio.helpers import save, tones
from tests.commands import svs
from tests.separation.fake_models import separator_of, small_model

INFER = "/v2/models/svs/infer"
RATE = {"name": "sample_rate", "datatype": "INT32", "shape": [1], "data": [8000]}
AUDIO = {"name": "audio", "datatype": "FP32", "shape": [2, 2], "data": [1, 0.5, -0.5, 0.25]}


@pytest.mark.parametrize("binary", [True, False])
def test_tritons_client_gets_the_stems_that_the_command_writes(start, binary):
    song, model = tones(15 * 11_025, 11_025), small_model()
    save_model(model, Path("model"))
    svs("separate", save("song.wav", song, 11_025), "--model", "model")
    url = start(ServedModel("svs", 3, separator_of(model))).client.base_url.netloc.decode()

    inputs = [
        triton.InferInput("audio", song.shape, "FP32").set_data_from_numpy(song, binary),
        triton.InferInput("sample_rate", [1], "INT32").set_data_from_numpy(np.int32([11_025]), binary),
    ]
    with triton.InferenceServerClient(url) as client:
        assert all([client.is_server_live(), client.is_server_ready(), client.is_model_ready("svs", "3")])
        assert not client.is_model_ready("svs", "2")
        assert client.get_server_metadata()["extensions"] == ["binary_tensor_data"]
        stems = [output["name"] for output in client.get_model_metadata("svs")["outputs"]]
        mixed = [triton.InferRequestedOutput(stem, stem == "accompaniment") for stem in stems]
        result = client.infer("svs", inputs, outputs=None if binary else mixed, request_id="a")
        with pytest.raises(InferenceServerException, match="no model 'other'"):
            client.infer("other", inputs)
    assert stems == ["vocals", "accompaniment"]
    assert (result.get_response()["model_version"], result.get_response()["id"]) == ("3", "a")
    for stem in stems:
        assert np.array_equal(result.as_numpy(stem), read_audio(Path(f"separated/song/{stem}.wav"))[0])


@pytest.mark.parametrize(
    "audio", [{}, {"data": [[1, 0.5], [-0.5, 0.25]]}, {"shape": [4]}, {"datatype": "FP64"}], ids=str
)
def test_inference_accepts_json_tensors(server, audio):
    body = {"inputs": [RATE, AUDIO | audio], "outputs": [{"name": "vocals"}]}
    [output] = server.client.post("/v2/models/svs/versions/7/infer", json=body).json()["outputs"]
    assert output.pop("data") == pytest.approx([0.25, 0.125, -0.125, 0.0625])
    assert output == {"name": "vocals", "datatype": "FP32", "shape": (AUDIO | audio)["shape"]}


def test_malformed_tensors_get_400(server):
    cases = [
        ([AUDIO], "at least 2"),
        ([AUDIO, AUDIO], "and sample_rate"),
        ([AUDIO | {"name": "song"}, RATE], "inputs.0.name"),
        ([AUDIO | {"datatype": "INT32"}, RATE], "Send FP32"),
        ([AUDIO | {"shape": [2, 3]}, RATE], "takes 6"),
        ([AUDIO | {"data": [[1, 2, 3], [4]]}, RATE], "takes 4"),
        ([AUDIO | {"data": [1, "2", None, True]}, RATE], "takes 4"),
        ([AUDIO | {"data": [1, 1, 1, 1e300]}, RATE], "infinity"),
        ([AUDIO | {"shape": [40, 2], "data": [0] * 80}, RATE], "40 channels"),
        ([AUDIO | {"parameters": {"binary_data_size": 16}}, RATE], "binary_data_size"),
        ([AUDIO, RATE | {"data": [0]}], "0 Hz"),
        ([AUDIO, RATE | {"data": [8000.5]}], "takes 1"),
        ([AUDIO, RATE | {"data": [10**30]}], "takes 1"),
    ]
    for inputs, cause in cases:
        reply = server.client.post(INFER, json={"inputs": inputs})
        assert (reply.status_code, cause in reply.json()["error"]) == (400, True), reply.text
    body = json.dumps({"inputs": [AUDIO, RATE]})
    for length in ("x", "-1", "5", "5000"):
        assert (
            server.client.post(INFER, content=body, headers={inference.HEADER_LENGTH: length}).status_code
            == 400
        )
    reply = server.client.post(INFER, json={"inputs": [AUDIO, RATE], "outputs": [{"name": "drums"}]})
    assert (reply.status_code, "no stem 'drums'" in reply.text) == (400, True)


def test_the_limits_hold_for_tensors_too(start, monkeypatch):
    client = start(max_seconds=1.0).client
    body = {"inputs": [AUDIO | {"shape": [8001], "data": [0] * 8001}, RATE]}
    assert (
        client.post(INFER, json=body).json()["error"].startswith("The audio is longer than the limit of 1 ")
    )
    assert client.post(INFER, json=body, headers={"Content-Encoding": "gzip"}).status_code == 415
    monkeypatch.setattr(inference, "MAX_JSON_BYTES", 1000)
    reply = client.post(INFER, json=body)
    assert (reply.status_code, "Send binary tensors" in reply.text) == (413, True)


def test_without_a_champion_the_server_is_live_but_not_ready(start):
    client = start(None).client
    assert client.get("/v2/health/live").status_code == 200
    for reply in (client.get("/v2/health/ready"), client.post(INFER, json={}), client.separate()):
        assert (reply.status_code, reply.headers["X-Model-Version"]) == (503, "none")
