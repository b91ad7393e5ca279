"""Slaney's mel scale, which is librosa's default."""

import math

# It is linear up to this point, and logarithmic above it.
KNEE_HERTZ = 1000
KNEE_MEL = 15
LOG_STEP = math.log(6.4) / 27


def to_mel(hertz: float) -> float:
    ratio = hertz / KNEE_HERTZ
    return KNEE_MEL * ratio if ratio < 1 else KNEE_MEL + math.log(ratio) / LOG_STEP


def to_hertz(mel: float) -> float:
    return KNEE_HERTZ * (mel / KNEE_MEL if mel < KNEE_MEL else math.exp((mel - KNEE_MEL) * LOG_STEP))
