import torch
from hypothesis import given
from hypothesis import strategies as st

from svs.audio.stft import STFT


@given(st.integers(1, 5000), st.sampled_from([(64, 16), (256, 128), (2048, 1024), (6144, 1024)]))
def test_the_inverse_restores_audio_of_any_length(length, sizes):
    audio = torch.randn(2, 2, length, generator=torch.Generator().manual_seed(length))
    stft = STFT(*sizes)
    torch.testing.assert_close(stft.inverse(stft(audio), length), audio, atol=1e-5, rtol=0)


def test_a_tone_peaks_in_its_bin_unnormalised():
    tone = torch.cos(2 * torch.pi * 10 / 256 * torch.arange(2048))
    frame = STFT(256, 64)(tone[None])[0, :, 8].abs()
    assert frame.argmax() == 10
    torch.testing.assert_close(frame.max(), torch.tensor(256 / 4))
