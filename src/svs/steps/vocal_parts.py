"""Whether a source is read with its vocals whole, or as the lead and the backing vocals."""

from collections.abc import Sequence
from contextlib import suppress

from svs.data.stems import VOCAL_PARTS, VOCALS, divides_vocals
from svs.errors import UserError
from svs.registry.reference import stems_of
from svs.settings import Settings
from svs.workspace import Workspace


def needs_vocal_parts(workspace: Workspace, settings: Settings, models: Sequence[str] = ()) -> bool:
    """Only where the settings ask for them, or one of the `models` that the data is for gives them.

    Otherwise the vocals stay whole, and so does the data version of anyone who has no use for their parts.
    """
    if divides_vocals(settings.stems):
        return True
    if settings.stems == ["all"] and divides_vocals(settings.data.stem_names):
        return True
    start = [settings.train.init] if settings.train.init and settings.stems == [VOCALS] else []
    for reference in [*models, *start]:
        with suppress(UserError):  # the step that opens the model says what is wrong with it
            if set(VOCAL_PARTS) & set(stems_of(workspace, reference, settings.name)):
                return True
    return False
