"""What a layout finds: which files make up each song, and which files are left out."""

from dataclasses import dataclass, field
from pathlib import PurePosixPath

from svs.data.corpus import Split


@dataclass(frozen=True)
class Part:
    """Audio that belongs to one stem: a whole file, one channel of it, or one stream of a stem file."""

    stem: str
    file: PurePosixPath
    channel: int | None = None
    stream: int | None = None


@dataclass
class Track:
    place: tuple[str, ...]  # the folders that lead to it, then its title
    split: Split | None
    parts: list[Part] = field(default_factory=list)
    name: str = ""  # given once all are found, since it must differ from the others


@dataclass
class Found:
    tracks: list[Track] = field(default_factory=list)
    left_out: dict[PurePosixPath, str] = field(default_factory=dict)  # each file with the reason
    warnings: list[str] = field(default_factory=list)
