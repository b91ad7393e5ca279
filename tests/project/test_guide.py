"""The Python guide, cell by cell, in a notebook's own kernel."""

import ast
import os
import re
import socket
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import soundfile
from jupyter_client.manager import KernelManager

from tests.commands import svs
from tests.songs import RATE, song, write_source
from tests.tiny import write_params

ROOT = Path(__file__).parents[2]


class Notebook:
    def __init__(self, client):
        self._client = client
        self.messages = []

    def run(self, code):
        """What the cell printed."""
        messages = []
        reply = self._client.execute_interactive(code, output_hook=messages.append, timeout=900)["content"]
        self.messages += messages
        streams = [each["content"] for each in messages if each["msg_type"] == "stream"]
        assert reply["status"] == "ok", "\n".join([*reply["traceback"], *(each["text"] for each in streams)])
        return "".join(each["text"] for each in streams if each["name"] == "stdout")

    def value(self, expression):
        return ast.literal_eval(self.run(f"print(repr({expression}))"))


@pytest.fixture
def notebook(tmp_path):
    path = os.pathsep.join([*filter(None, [os.environ.get("PYTHONPATH")]), str(ROOT)])
    manager = KernelManager(connection_file=str(tmp_path / "kernel.json"))
    manager.start_kernel(env=os.environ | {"PYTHONPATH": path, "IPYTHONDIR": str(tmp_path / "ipython")})
    client = manager.client()
    client.start_channels()
    try:
        client.wait_for_ready(timeout=120)
        yield Notebook(client)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


@pytest.mark.slow
def test_the_guide_searches_over_a_block_and_serves_the_winner(notebook):
    write_source(Path("stems"), valid=6, test=1)
    write_params("train.steps=80", "train.learning_rate=0.02", "evaluate.engine=fast")
    soundfile.write("song.mp3", sum(song(99).values()).T, RATE)
    *work, serving = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/guides/python.md").read_text(), re.DOTALL
    )

    notebook.run("from tests.project.process_state import *")
    notebook.run("before = process_state()")
    notebook.run(work[0])
    notebook.run(work[1])
    assert notebook.value(
        "sorted(t.params['model.block'] for t in found.trials if t.valid_sdr is not None)"
    ) == ["separable", "tfc-tdf"]
    # Either may win on these songs, and it is the user's block that must reach the server.
    notebook.run("found = found.model_copy(update={'best_params': {'model.block': 'separable'}})")
    for cell in work[2:]:
        notebook.run(cell)
    assert notebook.value("changes_since(before)") == []

    # `load` imports libraries into this process, and those add warning filters of their own.
    notebook.run("import requests, svs.models.folder, svs.separation.separator\nbefore = process_state()")
    notebook.run(serving)
    assert notebook.value("changes_since(before)") == []

    [version] = svs("models", "list", "--json").json
    assert version["aliases"] == ["champion"]
    assert version["lineage"]["architecture"]["block"] == "separable"
    assert notebook.value("decision.model_dump(mode='json')") == svs("models", "history", "--json").json[-1]
    served, _ = soundfile.read("vocals.wav")
    assert served == pytest.approx(notebook.value("vocals.tolist()"), abs=1e-3)
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", urlsplit(notebook.value("server.url")).port))

    drawn = [
        each["content"]["data"] for each in notebook.messages if each["msg_type"].endswith("display_data")
    ]
    assert any(re.search(r'train</span><progress value="0\.\d+"', each["text/html"]) for each in drawn)
    assert re.fullmatch(r"load +done", drawn[-1]["text/plain"])
