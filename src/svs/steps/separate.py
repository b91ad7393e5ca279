"""Separating a user's songs into files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from svs import progress
from svs.audio.read import read_audio
from svs.audio.write import write_audio
from svs.registry.reference import open_model
from svs.separation.separator import Separator
from svs.settings import Settings
from svs.workspace import Workspace


@dataclass(frozen=True)
class Separated:
    outputs: list[Path]


def separate(workspace: Workspace, settings: Settings, model: str, songs: Sequence[Path], out: Path) -> Separated:
    """Write `out/<track>/<stem>.wav` for each song."""
    separator = Separator(open_model(workspace, model, settings.name), settings.separate, settings.device)
    outputs = []
    for song in progress.counted(songs, len(songs), "song"):
        mixture, rate = read_audio(song)
        for stem, samples in separator.separate(mixture, rate).items():
            outputs.append(out / song.stem / f"{stem}.wav")
            write_audio(outputs[-1], samples, rate)
    return Separated(outputs)
