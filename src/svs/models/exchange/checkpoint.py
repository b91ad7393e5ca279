"""Telling whose checkpoint a file is, and importing it."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from svs.errors import UserError
from svs.models.base import SeparationModel
from svs.models.exchange import demucs_package
from svs.models.exchange.demucs_bag import import_bag
from svs.models.exchange.htdemucs import import_htdemucs
from svs.models.exchange.msst import import_msst
from svs.models.exchange.open_unmix import import_open_unmix, is_open_unmix
from svs.models.exchange.state_dict import read_state_dict
from svs.models.exchange.unet_authors import import_weights
from svs.settings.yaml_reader import YAML_SUFFIXES

log = logging.getLogger(__name__)


def import_checkpoint(path: Path, config: Path | None = None) -> tuple[str | None, SeparationModel[Any]]:
    """The preset that it is known to be of, if any, and its model. `config` is MSST's YAML."""
    if path.suffix.lower() in YAML_SUFFIXES:
        model = import_bag(path)
    elif demucs_package.is_package(path) or (path.suffix == demucs_package.SUFFIX and not config):
        model = import_htdemucs(path)
    elif path.is_dir() or (not config and _holds_open_unmix(path)):
        model = import_open_unmix(path)
    elif config:
        return None, import_msst(path, config)
    else:
        return import_weights(path)
    if config:
        log.info("%s has its own settings, so %s is not used.", path.name, config.name)
    return None, model


def _holds_open_unmix(path: Path) -> bool:
    with suppress(UserError):  # the last importer says what is wrong with the file
        return is_open_unmix(read_state_dict(path))
    return False
