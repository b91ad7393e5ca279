import base64
import io

import numpy as np
import pytest
import soundfile

from svs.evaluation.examples import _mp3
from tests.audio.helpers import snr_db, tones


def decoded(uri):
    samples, rate = soundfile.read(io.BytesIO(base64.b64decode(uri.partition(",")[2])), always_2d=True)
    return samples.T, rate


@pytest.mark.parametrize(("rate", "channels"), [(16_000, 1), (44_100, 2)])
def test_a_clip_is_in_step_with_its_audio(rate, channels):
    audio = tones(rate, rate, channels)
    samples, found = decoded(_mp3(audio, rate))
    assert (samples.shape, found) == (audio.shape, rate)
    assert snr_db(audio, samples) > 20


def test_a_clip_that_resamples_to_nothing_can_be_played():
    assert decoded(_mp3(np.full((2, 1), 0.5, np.float32), 384_000))[0].size
