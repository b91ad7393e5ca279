"""Every speed beside its peer, as `make bench` prints them. Run it on a quiet machine."""

import argparse
import statistics
import sys

from turns import Row, print_table

from svs.environment import configure_process


def shares(separating: list[Row], training: list[Row], drawing: Row) -> list[str]:
    import torch
    from peak import peak_flops
    from plain import chunk_flops, our_model
    from separation import CHUNKS
    from training import BATCH, FRAMES

    from svs.separation.separator import Separator

    backend = Separator(our_model(), device="cpu").backend
    peaks = {precision: peak_flops(precision) for precision in {backend.precision, torch.float32}}
    song, step = CHUNKS * chunk_flops(), 3 * BATCH * chunk_flops(frames=FRAMES)  # backwards is twice forwards
    rates = {
        "Separating": (song, separating[0], backend.precision),
        "Separating in fp32": (song, separating[2], torch.float32),
        "Training": (step, training[0], backend.precision),
        "Training, compiled": (step, training[1], backend.precision),
        "Training in fp32": (step, training[2], torch.float32),
    }
    lines = [f"{torch.get_num_threads()} threads. The default is {backend.name} in {backend.precision}."]
    for work, (flops, row, precision) in rates.items():
        rate, peak = flops / statistics.median(row.ours), peaks[precision]
        lines.append(f"{work}: {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of the peak of {peak / 1e9:.0f}.")
    # The step's chunks together are as long as the one drawn.
    share = statistics.median(drawing.ours) / 1000 / statistics.median(training[1].ours)
    return [*lines, f"Drawing takes {share:.2%} of a compiled step's time."]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds

    # Scoring goes first, while this process is small: a child's peak memory starts from its parent's.
    import scoring

    print("Scoring", file=sys.stderr)
    scored, difference = scoring.measure(rounds)

    import published_sizes

    print("Published sizes", file=sys.stderr)
    memory = published_sizes.measure_memory()
    published, published_notes = published_sizes.measure(rounds)

    import loading
    import overhead
    import separation
    import training

    rows = {}
    for benchmark in (separation, training, loading, overhead):
        print(benchmark.__name__.capitalize(), file=sys.stderr)
        rows[benchmark] = benchmark.measure(rounds)
    notes = [f"Median (range) of {rounds} rounds.", *shares(rows[separation], rows[training], *rows[loading])]
    print_table(
        [*rows[separation], *published, memory, *rows[training], *rows[loading], *scored, *rows[overhead]],
        [*notes, *published_notes, difference],
    )


if __name__ == "__main__":
    configure_process()
    main()
