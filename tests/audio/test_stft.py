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


@given(st.sampled_from([(64, 16), (256, 128), (2048, 441)]))
def test_stft_and_inverse_match_pytorch_even_for_a_masked_spectrum(sizes):
    stft, generator = STFT(*sizes), torch.Generator().manual_seed(0)
    audio = torch.randn(2, 9 * stft.hop, generator=generator)
    spectrum = torch.stft(audio, *sizes, window=stft.window, pad_mode="constant", return_complex=True)
    torch.testing.assert_close(stft(audio), spectrum)
    masked = spectrum * torch.rand(spectrum.shape, generator=generator)
    torch.testing.assert_close(
        stft.inverse(masked, 9 * stft.hop), torch.istft(masked, *sizes, window=stft.window)
    )
