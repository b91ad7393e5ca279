"""The fast engine must match museval."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.signal import butter, sosfilt

from svs.evaluation.metrics import fast_bss_eval
from svs.evaluation.metrics.bss_eval import bss_eval
from tests.evaluation.signals import RATE, estimates, real_clips, references


def assert_same_scores(wanted, got, rate=RATE):
    expected, found = (bss_eval(wanted, got, rate, engine) for engine in ("museval", "fast"))
    np.testing.assert_allclose(found, expected, atol=0.01, rtol=0, equal_nan=True)
    return expected


def as_16_bit(samples):
    return (np.round(samples * 32768) / 32768).astype(np.float32)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 2**16),
    shape=st.sampled_from([(2, 1), (2, 2), (3, 1), (4, 1)]),
    samples=st.integers(RATE // 2, 5 * RATE),
    gaps=st.lists(
        st.tuples(st.booleans(), st.integers(0, 1), st.floats(0, 4), st.floats(0, 2.5)), max_size=3
    ),
)
def test_fast_engine_matches_museval_for_any_length_and_silences(seed, shape, samples, gaps):
    rng = np.random.default_rng(seed)
    wanted = references(rng, *shape, samples)
    got = estimates(rng, wanted)
    for in_reference, stem, start, seconds in gaps:
        (wanted if in_reference else got)[stem, :, int(start * RATE) : int((start + seconds) * RATE)] = 0
    assert_same_scores(wanted, got)


@pytest.mark.slow
def test_four_stereo_stems_with_a_silent_window():
    rng = np.random.default_rng(0)
    wanted = references(rng, 4, 2, 4 * RATE + 1)
    wanted[2, :, RATE : 2 * RATE] = 0
    scores = assert_same_scores(wanted, estimates(rng, wanted))
    assert (np.isnan(scores) == [False, True, False, False]).all()


ILL_CONDITIONED = {
    "mono saved as stereo": lambda stems: stems[:, [0, 0]],
    "one channel silent": lambda stems: stems * [[1], [0]],
    "panned mono": lambda stems: as_16_bit(stems[:, :1] * [[1], [0.7]]),
    "channels 100 dB from equal": lambda stems: stems[:, :1] + stems * [[0], [1e-5]],
    "no high frequencies": lambda stems: as_16_bit(sosfilt(butter(12, 0.4, output="sos"), stems)),
    "the same stem twice": lambda stems: stems[[0, 0]],
    "a stem at -120 dB": lambda stems: stems * [[[1e-6]], [[1]]],
    "shorter than the filters": lambda stems: stems[..., :301],
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ILL_CONDITIONED)
@settings(max_examples=2)
@given(seed=st.integers(1, 2**16), samples=st.integers(2 * RATE, 4 * RATE))
def test_singular_and_nearly_singular_references(kind, seed, samples):
    rng = np.random.default_rng(seed)
    wanted = ILL_CONDITIONED[kind](references(rng, 2, 2, samples)).astype(np.float32)
    assert np.isfinite(assert_same_scores(wanted, estimates(rng, wanted))).all()


def test_panned_float_stems_get_the_projection_on_their_mono_sources():
    """Their channels differ by rounding alone, which makes museval's normal equations singular."""
    rng, taps = np.random.default_rng(0), fast_bss_eval.TAPS
    sources = references(rng, 2, 1, RATE)
    wanted = (sources * np.array([[[1], [0.7]], [[0.3], [1]]])).astype(np.float32)
    got = estimates(rng, wanted)
    delayed = [toeplitz(np.pad(source[0], (0, taps - 1)), np.zeros(taps)) for source in sources]
    basis, estimate = np.linalg.qr(np.hstack(delayed))[0], np.pad(got[0].T, [(0, taps - 1), (0, 0)])
    own, every = (part @ (part.T @ estimate) for part in (basis[:, :taps], basis))
    ratios = [(own, every - own), (every, estimate - every)]
    expected = [10 * np.log10(np.square(signal).sum() / np.square(error).sum()) for signal, error in ratios]
    np.testing.assert_allclose(bss_eval(wanted, got, RATE, "fast")[1:3, 0, 0], expected, atol=0.01)


def test_fast_engine_matches_museval_on_real_clips(real_data):
    rng = np.random.default_rng(2)
    for wanted in real_clips(real_data, 4):
        assert np.isfinite(assert_same_scores(wanted, estimates(rng, wanted), 16_000)).any()


@pytest.mark.parametrize("extra", [-1, 0, 1, 300])
def test_correlations_are_correct_across_block_boundaries(extra):
    rows = np.random.default_rng(3).normal(size=(2, fast_bss_eval.BLOCKS_AT_ONCE * fast_bss_eval.HOP + extra))
    found = fast_bss_eval.correlate([rows[0]], [rows[1]])
    for lag in (0, 1, fast_bss_eval.TAPS - 1):
        np.testing.assert_allclose(
            found[0, :, lag], rows[:, lag:] @ rows[0, : rows.shape[1] - lag], atol=1e-8
        )
