"""Every speed beside its peer, as `make bench` prints them. Run it on a quiet machine."""

import argparse
import importlib
import statistics
import sys
from itertools import chain

from turns import Row, add_avx2_option, print_table

from svs.environment import configure_process

# The first two go while this process is small: a child's peak memory starts from its parent's.
PARTS = ["scoring", "published_sizes", "separation", "training", "loading", "overhead", "commands", "busy"]


def shares(separating: Row, training: Row) -> list[str]:
    """The arithmetic is counted as direct convolutions have it, so Winograd's method can pass the peak."""
    import torch
    from peak import peak_flops
    from plain import chunk_flops
    from separation import CHUNKS
    from training import BATCH, FRAMES

    from svs.separation.device import pick_precision

    peak = peak_flops(precision := pick_precision("auto", torch.device("cpu")))
    song, step = CHUNKS * chunk_flops(), 3 * BATCH * chunk_flops(frames=FRAMES)  # backwards is twice forwards
    lines = [f"{torch.get_num_threads()} threads, in {precision}. The peak is {peak / 1e9:.0f} GFLOP/s."]
    for work, flops, row in [("Separating", song, separating), ("Training", step, training)]:
        rate = flops / statistics.median(row.ours)
        lines.append(f"{work}: {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of it.")
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    add_avx2_option(parser)
    options, rows, notes = parser.parse_args(), {}, []
    for part in (part for part in PARTS if part in options.only):
        print(part.capitalize(), file=sys.stderr)
        rows[part], more = importlib.import_module(part).measure(options.rounds)
        notes += more
    if {"separation", "training"} <= rows.keys():
        notes += shares(rows["separation"][0], rows["training"][0])
    print_table(chain(*rows.values()), [f"Median (range) of {options.rounds} rounds.", *notes])


if __name__ == "__main__":
    configure_process()
    main()
