import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from svs.separation.backends import halves
from tests.models.networks import noise
from tests.separation.fake_models import Gains, separator_of, small_model

SONG = noise(1, 20_000).numpy()


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    monkeypatch.setattr(halves, "_pool", [])
    yield
    torch.set_num_threads(before)


def calls_and_vocals(model, **settings):
    """Each call is its chunks, its number of threads, and whether the caller's own thread made it."""
    separator = separator_of(model, backend="torch", precision="fp32", **settings)
    caller = threading.current_thread()
    calls = set()

    def note(_, inputs):
        calls.add((len(inputs[0]), torch.get_num_threads(), threading.current_thread() is caller))

    separator.backend.network.register_forward_pre_hook(note)
    return calls, separator.separate(SONG, 8000)["vocals"]


def test_halves_give_the_whole_batchs_result_and_leave_the_process_its_threads():
    calls, vocals = calls_and_vocals(small_model(), batch_size=5)
    assert {(3, 1, False), (2, 1, False)} <= calls
    single_calls, expected = calls_and_vocals(small_model(), batch_size=1)
    assert single_calls == {(1, 2, True)}
    np.testing.assert_allclose(vocals, expected, atol=1e-6)
    with ThreadPoolExecutor(1) as new_thread:
        assert torch.get_num_threads() == new_thread.submit(torch.get_num_threads).result() == 2


def test_a_network_that_is_not_ours_is_called_by_one_thread():
    calls, _ = calls_and_vocals(Gains({"vocals": 0.5}))
    assert (4, 2, True) in calls
    assert all(by_caller for _, _, by_caller in calls)


def test_a_cpu_takes_long_chunks_one_at_a_time():
    model = Gains({"vocals": 0.5})
    model.chunk_samples = 130_000
    batches = []
    model.register_forward_pre_hook(lambda _, inputs: batches.append(len(inputs[0])))
    separator_of(model, backend="eager", overlap=0).separate(np.ones(4 * 130_000, np.float32), 8000)
    assert batches == [1, 1, 1, 1]
