"""From other tools' names for their stems to ours."""

import re
from collections.abc import Sequence

from svs.data.stems import ACCOMPANIMENT, OTHER, VOCALS
from svs.errors import UserError

VOCALS_NAMES = {"vocals", "vocal", "voice", "vox"}
INSTRUMENTAL_NAMES = {"instrumental", "instrument", "instruments", "instrum", "inst", "no_vocals", "novocals"}


def our_stems(outputs: Sequence[str], song_stems: Sequence[str]) -> list[str]:
    """Our names for the `outputs` of a network whose songs were divided into `song_stems`."""
    stems = [_our_name(name) for name in outputs]
    if {_our_name(name) for name in song_stems} == {VOCALS, OTHER}:
        stems = [ACCOMPANIMENT if stem == OTHER else stem for stem in stems]
    if not all(stems) or len(set(stems)) < len(stems):
        raise UserError(f"Its stems {list(outputs)} need names that differ in their letters or digits.")
    return stems


def make_up_mixture(stems: Sequence[str]) -> bool:
    """Only a stem for all that is left shows that they do."""
    has_rest = len(stems) > 1 and OTHER in stems and ACCOMPANIMENT not in stems
    return has_rest or set(stems) == {VOCALS, ACCOMPANIMENT}


def _our_name(name: str) -> str:
    """It becomes a file's name, so it keeps to letters and digits."""
    name = re.sub(r"[\W_]+", "_", name.lower()).strip("_")
    return VOCALS if name in VOCALS_NAMES else ACCOMPANIMENT if name in INSTRUMENTAL_NAMES else name
