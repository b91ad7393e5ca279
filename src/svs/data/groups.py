"""Groups of songs that are not independent of each other: a song's clips, a singer's songs, an album."""

import re
from collections.abc import Sequence

BY_FOLDER = "folder"

_CLIP_NAMES = [
    re.compile(r"([A-Za-z]+_\d\d?)_\d\d"),  # MIR-1K's singer_song_clip
    re.compile(
        r"(.*[^\W_][)\]]?)[\W_]+(?:clip|part|pt|segment|seg|chunk|excerpt|take)[\W_]*\d+[)\]]?", re.IGNORECASE
    ),
]


def group_from_name(name: str) -> str:
    """The song that `name` is a clip of, or else `name` itself."""
    return next((match[1] for pattern in _CLIP_NAMES if (match := pattern.fullmatch(name))), name)


def group_from_setting(group_by: str, name: str, folders: Sequence[str]) -> str | None:
    """The group that `data.group_by` gives a song below `folders`, if any."""
    if group_by == BY_FOLDER:
        return "/".join(folders) or None
    match = re.search(group_by, name)
    return (match[1 if match.re.groups else 0] or None) if match else None
