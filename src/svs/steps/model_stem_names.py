"""The stems that a model gives, or is to give, as names by which a source's files are known."""

import logging
from collections.abc import Sequence
from contextlib import suppress

from svs.data.stems import ACCOMPANIMENT, KARAOKE, MIXTURE, OTHER, VOICES
from svs.errors import UserError
from svs.registry.reference import stems_of
from svs.settings import Settings
from svs.settings.schema import DataSettings
from svs.workspace import Workspace

log = logging.getLogger(__name__)

# svs reads files as these anyway. Naming them would only make a data version depend on the model.
USUAL_STEMS = {*VOICES, ACCOMPANIMENT, KARAOKE, MIXTURE, OTHER, "drums", "bass", "guitar", "piano"}


def with_model_stem_names(
    workspace: Workspace, settings: Settings, models: Sequence[str] = ()
) -> DataSettings:
    """`settings.data`, in which `kick.wav` is no longer drums if `kick` is a stem of its own.

    That is so if `stems` asks for it, or if the starting model or one of the `models` gives it. Whatever
    the user's `data.stem_names` has, as a stem or as a name, stays as it is.
    """
    stems = [] if settings.stems == ["all"] else list(settings.stems)
    for reference in filter(None, [settings.train.init, *models]):
        with suppress(UserError):  # the step that opens the model says what is wrong with it
            stems += stems_of(workspace, reference, settings.name)
    own = settings.data.stem_names
    settled = {*USUAL_STEMS, *own, *_listed_names(settings.data)}
    added = {stem: [_pattern(stem)] for stem in stems if stem not in settled}
    if added:
        log.info("The model's stems are added to data.stem_names: %s.", ", ".join(added))
    return settings.data.model_copy(update={"stem_names": own | added})


def _listed_names(data: DataSettings) -> list[str]:
    lists = [[names] if isinstance(names, str) else names for names in data.stem_names.values()]
    return [name.casefold() for names in lists for name in names]


def _pattern(stem: str) -> str:
    """An import turns `Hi-Hat` and `Hi Hat` into `hi_hat`, so any one sign may stand for an underscore."""
    return stem.replace("_", "?")
