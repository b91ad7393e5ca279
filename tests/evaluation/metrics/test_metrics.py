import mir_eval
import numpy as np
import pystoi
import pytest
from scipy.signal import istft, stft

from svs.errors import UserError
from svs.evaluation.metrics.base import StemAudio
from svs.evaluation.metrics.chosen import check_evaluate, evaluation_metrics, measure
from svs.evaluation.metrics.names import aggregate_tracks
from svs.evaluation.metrics.sdr import MAX_DB
from svs.evaluation.metrics.spectra import ideal_ratio_mask, sine_window
from svs.evaluation.metrics.stoi import stoi
from svs.evaluation.metrics.whole_track import nsdr, si_snr
from svs.evaluation.workers import WorkerPool
from svs.settings.schema import EvaluateSettings
from tests.evaluation.signals import RATE, estimates, real_clips, references

pytestmark = pytest.mark.filterwarnings("ignore:mir_eval.separation")


def mir_eval_nsdr(wanted, got):
    after, before = (
        mir_eval.separation.bss_eval_sources(wanted[:, 0].astype(float), rows[:, 0].astype(float), False)[0]
        for rows in (got, np.stack([wanted.sum(axis=0)] * 2))
    )
    return after - before


def test_nsdr_matches_mir_eval():
    rng = np.random.default_rng(0)
    wanted = references(rng, samples=9001)
    got = estimates(rng, wanted)
    found = [nsdr(*pair, wanted.sum(axis=0)) for pair in zip(wanted, got, strict=True)]
    assert found == pytest.approx(mir_eval_nsdr(wanted, got), abs=1e-4)


def test_nsdr_and_stoi_on_real_clips(real_data):
    rng = np.random.default_rng(1)
    for wanted in real_clips(real_data, 3):
        got = estimates(rng, wanted)
        assert nsdr(wanted[0], got[0], wanted.sum(axis=0)) == pytest.approx(
            mir_eval_nsdr(wanted, got)[0], abs=1e-4
        )
        expected = pystoi.stoi(wanted[0, 0], got[0, 0], 16_000)
        assert stoi(wanted[0], got[0], 16_000) == pytest.approx(expected, abs=1e-3)


def test_nsdr_of_the_scaled_mixture_is_zero():
    wanted = references(np.random.default_rng(2), channels=2)
    mixture = wanted.sum(axis=0)
    assert nsdr(wanted[0], mixture / 2, mixture) == pytest.approx(0, abs=1e-6)


def test_gnsdr_is_weighted_by_length_and_the_rest_are_medians():
    tracks = [{"vocals": {"SDR": score, "GNSDR": score, "SIR": None}} for score in (1.0, 2.0, 9.0, None)]
    assert aggregate_tracks(tracks, [1, 1, 2, 50]) == {"vocals": {"SDR": 2.0, "GNSDR": 5.25, "SIR": None}}


@pytest.mark.parametrize(("rate", "tolerance"), [(10_000, 1e-6), (16_000, 2e-3), (44_100, 2e-3)])
def test_stoi_matches_pystoi(rate, tolerance):
    """At 10 kHz neither resamples, so nothing at all may differ."""
    rng = np.random.default_rng(3)
    wanted = references(rng, samples=3 * rate + 11)
    wanted[0] *= np.sin(np.arange(wanted.shape[-1]) * 9 / rate).clip(0)  # syllables and pauses
    got = wanted[0] + wanted[1] / 2
    expected = pystoi.stoi(wanted[0, 0], got[0], rate)
    assert 0.3 < expected < 0.95
    assert stoi(wanted[0], got, rate) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("samples", [1, 257, 3000])
def test_stoi_needs_384_ms(samples):
    wanted = references(np.random.default_rng(4), samples=samples)
    assert stoi(*wanted, 10_000) is None


def test_si_snr_follows_from_the_correlation_whatever_the_scale_and_offset():
    rng = np.random.default_rng(5)
    wanted = references(rng)
    got = estimates(rng, wanted)
    explained = np.corrcoef(wanted[0, 0], got[0, 0])[0, 1] ** 2
    expected = 10 * np.log10(explained / (1 - explained))
    assert si_snr(wanted[0], got[0]) == pytest.approx(expected, abs=1e-5)
    assert si_snr(wanted[0] - 0.1, -3 * got[0] + 0.2) == pytest.approx(expected, abs=1e-4)


def test_scores_of_silent_and_perfect_estimates():
    voice, band = references(np.random.default_rng(6))
    metrics = evaluation_metrics(EvaluateSettings(extra_metrics=["stoi"]))

    def scores(*audio):
        return [nsdr(*audio), *measure(metrics, StemAudio("vocals", *audio, RATE), "song").values()]

    assert scores(0 * voice, band, band) == [None, None, None]
    assert scores(voice, 0 * voice, voice + band) == [0, -MAX_DB, 0]
    assert scores(voice, voice, voice) == [None, MAX_DB, pytest.approx(1)]


@pytest.mark.parametrize("samples", [300, 8192, 20_001])
def test_the_ideal_ratio_mask_matches_scipy(samples):
    wanted = references(np.random.default_rng(7), channels=2, samples=samples)
    window = sine_window(RATE)
    spectra = stft(wanted, window=window, nperseg=len(window))[2]
    power = np.abs(spectra) ** 2
    mask = power[0] / (power.sum(axis=0) + 1e-30)
    expected = istft(mask * spectra.sum(axis=0), window=window, nperseg=len(window))[1][:, :samples]
    np.testing.assert_allclose(ideal_ratio_mask(wanted.sum(axis=0), wanted[0], RATE), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"engine": "fats"}, "evaluate.engine: there is no 'fats'. Did you mean 'fast'"),
        ({"extra_metrics": ["STOI", "pesq"]}, "evaluate.extra_metrics: there is no 'pesq'"),
    ],
)
def test_unknown_names_are_refused(values, message):
    with pytest.raises(UserError, match=message):
        check_evaluate(EvaluateSettings(**values))


def test_workers_have_one_blas_thread_and_no_torch(monkeypatch):
    def inspect_worker():
        import sys

        import threadpoolctl

        import svs.evaluation.track_scores  # noqa: F401

        return "torch" in sys.modules, {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with WorkerPool(2) as workers:
        assert list(workers.run({"job": inspect_worker})) == [("job", (False, {1}))]


def test_a_crashed_worker_gets_a_clear_error():
    def die():
        import os

        os._exit(1)

    with pytest.raises(UserError, match="want of memory"), WorkerPool(2) as workers:
        list(workers.run({"job": die}))
