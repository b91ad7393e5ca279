"""Choosing where to compute, and in what precision."""

import torch

from svs.errors import UserError

DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


def pick_device(name: str) -> torch.device:
    """The device called `name`; for "auto", the best that this machine has."""
    counts = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    present = [kind for kind, count in counts.items() if count]
    kind, _, index = (present[0] if name == "auto" else name).partition(":")
    if not (index or "0").isdecimal() or int(index or 0) >= counts.get(kind, 0):
        raise UserError(f"device: this machine has no {name!r}. Use auto, {' or '.join(present)}.")
    return torch.device(kind, int(index)) if index else torch.device(kind)


def pick_precision(name: str, device: torch.device) -> torch.dtype:
    """The precision called `name`; for "auto", the fastest that the device computes natively."""
    if name != "auto":
        return DTYPES[name]
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    # Emulated bf16 is many times slower than fp32, and MPS gains too little to be worth the risk.
    is_avx512 = device.type == "cpu" and torch.backends.cpu.get_cpu_capability() == "AVX512"
    native = is_avx512 and torch.cpu.get_capabilities().get("avx512_bf16")
    return torch.bfloat16 if native else torch.float32
