"""Models by name: `hf://owner/repo/file[@revision]`, or a name in the catalogue."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

from svs.data.stems import VOCALS
from svs.errors import UserError
from svs.models.exchange.catalogue import CATALOGUE, NO_LICENCE, Entry, PresetNetwork
from svs.models.exchange.hub import SCHEME, HubFile, download_release, release_path
from svs.models.provenance import PublishedScore
from svs.settings.yaml_reader import YAML_SUFFIXES

if TYPE_CHECKING:
    from svs.models.base import SeparationModel

log = logging.getLogger(__name__)

NEED_NO_YAML = (".pt", ".th")  # the files of the U-Net's authors, and Demucs's


def is_published(reference: str) -> bool:
    """Whether `reference` names a model to download. It does not use the network."""
    return reference.startswith(SCHEME) or reference in CATALOGUE


def pin_reference(reference: str) -> str:
    """A reference that will always mean the model that `reference` means now.

    A file on the Hub becomes `hf://owner/repo/file@commit`, and is not downloaded. Anything else is returned
    as it is: the catalogue's other files belong to releases, and the registry resolves its own aliases.
    """
    source = CATALOGUE[reference].source if reference in CATALOGUE else reference
    return str(HubFile.parse(source).pinned()) if source.startswith(SCHEME) else reference


def open_published(reference: str, config: Path | None = None) -> "SeparationModel[Any]":
    """Download a model unless it is cached, and import it. `config` replaces the YAML that svs would use."""
    pinned = pin_reference(reference)
    if pinned in CATALOGUE:
        model = _from_release(CATALOGUE[pinned], config)
        licence = CATALOGUE[pinned].licence
    else:
        model, licence = _from_hub(HubFile.parse(pinned), config)
    source = model.provenance
    licences = [source.licence, f"weights of {reference.partition('@')[0]}: {licence}"]
    model.provenance = source.model_copy(
        update={
            "origin": ", ".join(filter(None, [f"downloaded from {pinned}", source.origin])),
            "licence": "; ".join(filter(None, licences)),
            "published": _published_score(pinned) or source.published,
        }
    )
    return model


def _published_score(pinned: str) -> PublishedScore | None:
    name = name_in_catalogue(pinned)
    if name is None:
        return None
    return PublishedScore(stem=VOCALS, sdr=CATALOGUE[name].sdr, conditions="MVSep Multisong")


def name_in_catalogue(reference: str) -> str | None:
    """Also of a file that was named by its address."""
    unpinned = reference.partition("@")[0]
    return next((name for name, entry in CATALOGUE.items() if unpinned in (name, entry.source)), None)


def local_file(reference: str) -> Path:
    """A path, or a file on the Hub, which is downloaded."""
    return HubFile.parse(reference).pinned().fetch() if reference.startswith(SCHEME) else Path(reference)


def _from_release(entry: Entry, config: Path | None) -> "SeparationModel[Any]":
    checkpoint = release_path(entry.source)
    if not checkpoint.is_file():
        _show_licence(entry.source, entry.licence)
        download_release(entry.source, entry.size)
    assert isinstance(entry.network, PresetNetwork)
    return _import(checkpoint, config or entry.network)


def _from_hub(file: HubFile, config: Path | None) -> tuple["SeparationModel[Any]", str]:
    from svs.models.exchange.demucs_bag import import_bag
    from svs.models.folder import DESCRIPTION, WEIGHTS, load_model

    unpinned = str(replace(file, revision=None))
    path = PurePosixPath(file.path)
    entry = next((entry for entry in CATALOGUE.values() if entry.source == unpinned), None)
    licence = file.stated_licence() or (entry.licence if entry else NO_LICENCE)
    weights = replace(file, path=str(path.with_name(WEIGHTS))) if path.name == DESCRIPTION else file
    if not weights.is_cached():
        _show_licence(str(file), licence)
    if path.name == DESCRIPTION:
        file.fetch()
        return load_model(weights.fetch().parent), licence
    if path.suffix in YAML_SUFFIXES:
        return import_bag(file.fetch(), partial(_member_of_bag, file)), licence
    # The settings come first, so that a model without any is refused before its weights are downloaded.
    network = config or (entry.network if entry else _yaml_beside(file))
    settings = replace(file, path=network).fetch() if isinstance(network, str) else network
    return _import(file.fetch(), settings), licence


def _member_of_bag(bag: HubFile, name: str) -> Path:
    return replace(bag, path=str(PurePosixPath(bag.path).with_name(f"{name}.safetensors"))).fetch()


def _show_licence(source: str, licence: str) -> None:
    # A warning, so that a program that has not set up logging shows it too.
    log.warning("Downloading %s. Its licence: %s. Check that this allows your use.", source, licence)


def _yaml_beside(file: HubFile) -> str | None:
    """The YAML with the checkpoint's name, or else the only one in its folder. Some files need none."""
    checkpoint = PurePosixPath(file.path)
    named = str(checkpoint.with_suffix(".yaml"))
    if replace(file, path=named).fetch_if_present():
        return named
    paths = [PurePosixPath(path) for path in file.repository_files()]
    if checkpoint not in paths:
        raise UserError(f"There is no file {file}. Check its name on the repository's page.")
    beside = [path for path in paths if path.parent == checkpoint.parent and path.suffix in YAML_SUFFIXES]
    matching = [path for path in beside if path.stem == checkpoint.stem] or beside
    if len(matching) == 1:
        log.info("Taking its settings from %s.", matching[0])
        return str(matching[0])
    if not beside and checkpoint.suffix in NEED_NO_YAML:
        return None
    found = f"several YAML files ({', '.join(path.name for path in beside)})" if beside else "no YAML file"
    raise UserError(
        f"{file} has {found} beside it. Import it with `svs models import {file} --config YAML --out DIR`, "
        f"where YAML is a path or another {SCHEME} file."
    )


def _import(checkpoint: Path, settings: Path | PresetNetwork | None) -> "SeparationModel[Any]":
    from svs.models.exchange.checkpoint import import_checkpoint
    from svs.models.exchange.msst import fill_outline
    from svs.models.exchange.state_dict import read_state_dict

    if isinstance(settings, PresetNetwork):
        outline = preset_outline(settings)
        weights = read_state_dict(checkpoint)
        return fill_outline(outline, weights, checkpoint, f"The preset {settings.preset}")
    return import_checkpoint(checkpoint, settings)[1]


def preset_outline(network: PresetNetwork) -> "SeparationModel[Any]":
    """The network with shapes but no weights."""
    from svs.models.base import Signature
    from svs.models.factory import build_without_weights, presets

    stems = list(network.stems)
    signature = Signature(sample_rate=44_100, channels=2, stems=stems, complete=len(stems) > 1)
    return build_without_weights({**presets()[network.preset].model, **network.changes}, signature)
