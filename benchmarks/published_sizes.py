"""Kim's Mel-RoFormer and the small SCNet, with random weights: `python benchmarks/published_sizes.py`.

Each contender separates one chunk of the published length, transforms included. A song is many such chunks.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Collection
from functools import partial
from typing import TYPE_CHECKING, Any
from unittest import mock

import long_song
from turns import Row, print_table, timed

from svs.environment import configure_process

if TYPE_CHECKING:
    from svs.models.base import SeparationModel

MODELS = {"kim-mel-roformer": "Kim's Mel-RoFormer", "msst-scnet": "the small SCNet"}
# The small SCNet's chunk and standardisation around a narrow network, so that the audio decides.
MAKE_NARROW_MODEL = """
from pathlib import Path
from svs.models.base import Signature
from svs.models.factory import build_model, presets
from svs.models.folder import save_model
narrow = {"widths": [4], "depth": 0, "conv_layers": [0, 0, 0], "n_fft": 512, "hop": 512, "overlaps": 2}
section = presets()["scnet"].model | narrow | {"standardize": True}
signature = Signature(sample_rate=44_100, channels=2, stems=["vocals"])
save_model(build_model(section, signature), Path("model"))
"""


def measure_memory() -> Row:
    """Call it before PyTorch is imported: a child's peak memory starts from its parent's."""
    (_, short), (_, long) = long_song.compare(MAKE_NARROW_MODEL, minutes=1)
    return Row("Peak memory for ten minutes in MSST's chunks", "One minute", [short], [long], "MB")


def chunk_flops(model: "SeparationModel[Any]") -> int:
    """Of the network's matrix products, convolutions, attention and LSTMs, for one chunk."""
    import torch
    from torch.utils.flop_counter import FlopCounterMode

    recurrent = 0

    def count_lstm(lstm: torch.nn.LSTM, x: torch.Tensor) -> tuple[torch.Tensor]:
        """In place of the LSTM, which the meta device would take through one step at a time."""
        nonlocal recurrent
        recurrent += 2 * x.shape[0] * x.shape[1] * sum(w.numel() for w in lstm.parameters() if w.ndim == 2)
        return (x.new_empty(*x.shape[:2], 2 * lstm.hidden_size),)

    with torch.device("meta"):
        network = type(model)(model.config, model.signature).network.to("meta")
    for lstm in (module for module in network.modules() if isinstance(module, torch.nn.LSTM)):
        lstm.forward = partial(count_lstm, lstm)
    frames = model.padded_length(model.chunk_samples) // model.stft.hop + 1
    # The SCNet turns autocast off on its input's device, which PyTorch refuses for the meta device.
    with FlopCounterMode(display=False) as counter, mock.patch("torch.autocast", mock.MagicMock()):
        network(torch.empty(1, model.planes, model.bins.stop, frames, device="meta"))
    return counter.get_total_flops() + recurrent


def measure_model(name: str, rounds: int, clock: Callable[[], float]) -> tuple[list[Row], list[str]]:
    import torch
    from peak import peak_flops

    from svs.models.exchange.catalogue import CATALOGUE
    from svs.models.exchange.published import preset_outline
    from svs.separation.backends.selection import probe_signal
    from svs.separation.device import pick_precision
    from svs.separation.separator import Separator
    from svs.settings.schema import SeparateSettings

    torch.manual_seed(0)
    outline = preset_outline(CATALOGUE[name].network)
    model = type(outline)(outline.config, outline.signature)
    flops = chunk_flops(model)
    contenders = {"eager": SeparateSettings(backend="eager"), "fp32": SeparateSettings(precision="fp32")}
    if pick_precision("auto", torch.device("cpu")) == torch.bfloat16:
        contenders["bf16"] = SeparateSettings(precision="bf16")
    started = clock()
    backends = {label: Separator(model, settings, "cpu").backend for label, settings in contenders.items()}
    notes = [f"Opening {MODELS[name]} in {len(backends)} ways took {clock() - started:.1f} s."]

    chunk, stems = probe_signal(model), {}
    seconds: dict[str, list[float]] = {label: [] for label in backends}
    peaks = dict.fromkeys(list(backends)[1:], 0.0)

    def run(label: str) -> None:
        with torch.inference_mode():
            stems[label] = backends[label](chunk)

    for backend in backends.values():
        backend(chunk[..., : model.signature.sample_rate // 10])  # warms up the threads and the libraries
    for label in [*backends] * rounds:
        seconds[label].append(timed(partial(run, label), clock))
        if label in peaks:
            peaks[label] = max(peaks[label], peak_flops(backends[label].precision, clock, tries=3))

    work = f"A chunk of {model.config.seconds:.0f} s, {MODELS[name]}"
    for label, peak in peaks.items():
        rate, error = flops / statistics.median(seconds[label]), stems[label] - stems["eager"]
        decibels = 10 * (stems["eager"].square().sum((2, 3)) / error.square().sum((2, 3))).log10().min()
        notes.append(
            f"{work}, in {label}: {flops / 1e9:.0f} GFLOP at {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of "
            f"the peak of {peak / 1e9:.0f}. It agrees with eager to {decibels:.0f} dB."
        )
    if "bf16" not in peaks:
        notes.append("This processor has no bf16, so that is not timed.")
    rows = [
        Row(f"{work}, in {label}", "Eager fp32 PyTorch", seconds["eager"], seconds[label]) for label in peaks
    ]
    return rows, notes


def measure(
    rounds: int, names: Collection[str] = ("memory", *MODELS), clock: Callable[[], float] = time.perf_counter
) -> tuple[list[Row], list[str]]:
    memory = [measure_memory()] if "memory" in names else []
    results = [measure_model(name, rounds, clock) for name in names if name in MODELS]
    notes = dict.fromkeys(note for _, notes in results for note in notes)
    return [row for rows, _ in results for row in rows] + memory, list(notes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--cpu-seconds", action="store_true", help="for one thread of a busy machine")
    parser.add_argument("--only", nargs="+", choices=["memory", *MODELS], default=["memory", *MODELS])
    options = parser.parse_args()
    clock = time.process_time if options.cpu_seconds else time.perf_counter
    print_table(*measure(options.rounds, options.only, clock))


if __name__ == "__main__":
    configure_process()
    main()
