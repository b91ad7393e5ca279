"""Choosing where to compute."""

import torch

from svs.errors import UserError


def pick_device(name: str) -> torch.device:
    """The device called `name`; for "auto", the best that this machine has."""
    counts = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    present = [kind for kind, count in counts.items() if count]
    kind, _, index = (present[0] if name == "auto" else name).partition(":")
    if not (index or "0").isdecimal() or int(index or 0) >= counts.get(kind, 0):
        raise UserError(f"device: this machine has no {name!r}. Use auto, {' or '.join(present)}.")
    return torch.device(kind, int(index)) if index else torch.device(kind)
