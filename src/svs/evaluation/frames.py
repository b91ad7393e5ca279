"""A track's per-window scores, as the JSON that museval writes and that its `EvalStore` reads."""

import json
import math
from pathlib import Path

from svs.evaluation.track_scores import Scored


def write_frames(path: Path, scored: Scored) -> None:
    """An undefined score is a bare NaN, as in museval's own files."""
    targets = []
    for stem, rows in scored.frames.items():
        windows = (dict(zip(rows, scores, strict=True)) for scores in zip(*rows.values(), strict=True))
        frames = [
            {
                "time": float(second),
                "duration": 1.0,
                "metrics": {name: math.nan if score is None else score for name, score in window.items()},
            }
            for second, window in enumerate(windows)
        ]
        targets.append({"name": stem, "frames": frames})
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"targets": targets}, indent=2) + "\n", encoding="utf-8")
