"""Distillation: a large model separates songs once, and its stems become training songs for a small one.

The result is a data version like any other, so searches, ranks and caches need no teacher.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path, PurePosixPath

from svs import progress
from svs.audio import Samples
from svs.audio.read import read_audio
from svs.data.corpus import Corpus, Song, Teacher
from svs.data.ingest.decode import DecodedStems
from svs.data.ingest.decoded_cache import DecodedSong, store_once
from svs.data.ingest.fingerprints import find_matches, fingerprint_audio
from svs.data.ingest.layouts.track import as_file_name
from svs.data.ingest.listing_cache import remembered_version
from svs.data.ingest.names.vocabulary import AUDIO
from svs.data.ingest.sources import local_path, open_source
from svs.data.ingest.sources.file_hashes import FileHashes
from svs.data.ingest.sources.tree import Tree, is_hidden
from svs.data.stems import ACCOMPANIMENT, OTHER, VOCALS, with_whole_vocals
from svs.data.versions.checkout import in_pool
from svs.data.versions.index import describe_version, open_version, save_version
from svs.data.versions.store import DvcStore, decoded_folder
from svs.errors import UserError
from svs.models.folder import model_digest
from svs.registry.reference import open_model
from svs.separation.separator import Separator
from svs.settings import Settings
from svs.settings.schema import fingerprint
from svs.storage.files import link_or_copy
from svs.tracking.code_identity import cache_key
from svs.training.job import signature_for
from svs.workspace import Workspace

log = logging.getLogger(__name__)

Audio = tuple[Samples, int]  # `(channels, samples)`, and their rate


@dataclass(frozen=True)
class _Mixture:
    name: str
    digest: str
    read: Callable[[], Audio]
    has_stems: bool


def distill(workspace: Workspace, settings: Settings, data_version: str) -> str:
    """That version, with `train.teacher`'s stems of its training songs and of `data.without_stems`."""
    corpus = open_version(workspace, data_version)
    own = corpus.manifest.model_copy(update={"songs": corpus.own_songs(), "teacher": None})
    corpus = Corpus(corpus.version, corpus.folder, own)
    teacher = _Labeller(workspace, settings, signature_for(settings.job, corpus).stems)
    with DvcStore(workspace).locked(), ExitStack() as opened:
        mixtures = [
            _Mixture(song.name, song.digest, partial(_mixture_of, corpus, song), has_stems=True)
            for song in corpus.songs("train")
            if len(with_whole_vocals(song.stems)) > 1
        ]
        source = settings.data.without_stems
        if source:
            if "://" not in source and not local_path(source):
                raise UserError(f"data.without_stems: there is no {source}. Name the folder of the songs.")
            tree = opened.enter_context(
                open_source(workspace, settings.data.model_copy(update={"source": source}))
            )
            mixtures += _audio_files(workspace, tree.tree, source)
        key = fingerprint(
            teacher.key, teacher.record.model_dump(), own.model_dump(), [(m.name, m.digest) for m in mixtures]
        )
        return remembered_version(workspace, key, partial(_add_songs, workspace, corpus, teacher, mixtures))


class _Labeller:
    """The teacher, and the stems that are kept of what it gives."""

    def __init__(self, workspace: Workspace, settings: Settings, wanted: list[str]) -> None:
        self._workspace = workspace
        self._settings = settings
        self._model = model = open_model(workspace, str(settings.train.teacher), settings.name)
        gives_two = {VOCALS, ACCOMPANIMENT} & set(model.signature.stems)
        self._is_two_stems = bool(gives_two) and set(wanted) <= {VOCALS, ACCOMPANIMENT}
        given = {*model.signature.stems, *([ACCOMPANIMENT] if VOCALS in model.signature.stems else [])}
        given -= set() if model.signature.complete else {OTHER}  # it is to hold what the teacher leaves
        if not self._is_two_stems and (missing := [stem for stem in wanted if stem not in given]):
            raise UserError(
                f"train.teacher: it cannot teach {', '.join(missing)}, since it gives "
                f"{', '.join(model.signature.stems)}. Choose another teacher, or fewer stems."
            )
        self.record = Teacher(
            digest=model_digest(model), origin=model.provenance.origin, licence=model.provenance.licence
        )
        options = settings.separate.model_dump(include={"overlap", "shifts", "add_up"})
        code = cache_key(__name__, *model.entries())
        self.key = fingerprint(self.record.digest, options, self._is_two_stems, code)

    @cached_property
    def _separator(self) -> Separator:
        return Separator(self._model, self._settings.separate, self._settings.device, self._workspace)

    def stems(self, mixture: _Mixture) -> DecodedStems:
        """They add up to the mixture."""
        audio, rate = mixture.read()
        found = self._separator.separate(audio, rate)
        names, rest = (
            ([VOCALS], ACCOMPANIMENT) if self._is_two_stems else (self._model.signature.stems, OTHER)
        )
        stems = {name: found[name] for name in names if name != rest}
        stems[rest] = audio - sum(stems.values())
        return DecodedStems(rate, dict(sorted(stems.items())), None)


def _add_songs(workspace: Workspace, corpus: Corpus, teacher: _Labeller, mixtures: list[_Mixture]) -> str:
    pool = decoded_folder(workspace)
    record = describe_version(workspace, corpus.version)
    made = [
        store_once(workspace, fingerprint(teacher.key, mixture.digest), partial(teacher.stems, mixture))
        for mixture in progress.counted(mixtures, len(mixtures), "the teacher separates song")
    ]
    repeats = _repeats_of_held_out(
        corpus, pool, {i: made[i] for i, m in enumerate(mixtures) if not m.has_stems}
    )
    warnings = [f"{mixtures[i].name} seems to be {label}, and is left out." for i, label in repeats.items()]
    for warning in warnings:
        log.warning("%s", warning)
    added = {
        decoded.digest: decoded.song(f"{mixture.name} (teacher)", "train").model_copy(
            update={"by_teacher": True}
        )
        for index, (mixture, decoded) in enumerate(zip(mixtures, made, strict=True))
        if index not in repeats and not decoded.silent
    }
    if not added:
        raise UserError("train.teacher: it has no song to separate. Name a folder in data.without_stems.")
    for song in corpus.songs():  # a version that was pulled from the bucket is not in the pool
        if not in_pool(workspace, song):
            link_or_copy(corpus.folder / song.file, pool / song.file)
    manifest = corpus.manifest.model_copy(
        update={"songs": [*corpus.songs(), *added.values()], "teacher": teacher.record}
    )
    source = record.source if record else corpus.version
    return save_version(
        workspace, manifest, source, [*(record.warnings if record else []), *warnings]
    ).version


def _repeats_of_held_out(corpus: Corpus, pool: Path, made: dict[int, DecodedSong]) -> dict[int, str]:
    """By index, the validation or test song that each of `made` shares audio with."""
    if not made:
        return {}
    held_out = [*corpus.songs("valid"), *corpus.songs("test")]
    pooled = Corpus("", pool, corpus.manifest)
    sources = [
        *((corpus, song) for song in held_out),
        *((pooled, each.song("", "train")) for each in made.values()),
    ]
    prints = [fingerprint_audio(source.mixture(song), song.sample_rate) for source, song in sources]
    audible = [place for place, text in enumerate(prints) if text]
    indices = list(made)
    repeats = {}
    for match in find_matches([prints[place] for place in audible]):
        earlier, later = sorted([audible[match.first], audible[match.second]])
        if earlier < len(held_out) <= later:
            repeats[indices[later - len(held_out)]] = f"{held_out[earlier].split}/{held_out[earlier].name}"
    return repeats


def _mixture_of(corpus: Corpus, song: Song) -> Audio:
    return corpus.mixture(song), song.sample_rate


def _audio_files(workspace: Workspace, tree: Tree, source: str) -> Iterator[_Mixture]:
    def read(file: PurePosixPath) -> Audio:
        with tree.local(file) as path:
            return read_audio(path)

    files = [
        file for file in tree.files if file.suffix.lower() in AUDIO and not any(map(is_hidden, file.parts))
    ]
    if not files:
        raise UserError(f"data.without_stems: {source} holds no audio file. Name the folder of the songs.")
    hashes = FileHashes(workspace)
    for file in files:
        name = as_file_name(str(file.with_suffix("")))
        yield _Mixture(name, hashes.of(tree, file, tree.stamp(file)), partial(read, file), has_stems=False)
    hashes.save()
