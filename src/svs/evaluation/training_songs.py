"""Which songs a model has seen: those it was trained on, and those that chose its settings and checkpoint."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from svs.data.corpus import Corpus, Song
from svs.data.mix_fingerprints import FingerprintIndex, mix_fingerprint
from svs.data.versions.index import open_manifest, open_version
from svs.errors import UserError
from svs.models.provenance import Provenance
from svs.workspace import Workspace


def record_training_songs(workspace: Workspace, corpus: Corpus, start: Provenance | None) -> dict[str, Any]:
    """The fields of `Provenance` for a model trained on `corpus`, from scratch or from the model `start`."""
    songs = corpus.songs("train")
    inherited = _all_fingerprints(workspace, start) if start else {}
    return {
        "trained_on": sorted({*(start.trained_on if start else []), *(song.digest for song in songs)}),
        "trained_on_mixes": inherited | _fingerprints(corpus, songs),
        "trained_on_incomplete": start is not None and not start.knows_training_songs,
    }


def trained_songs(
    corpus: Corpus, songs: Sequence[Song], provenance: Provenance, workspace: Workspace | None = None
) -> list[Song]:
    """Those of `songs` that the model was trained on, under any name and with any division into stems.

    With a `workspace`, mixtures that the model does not record are looked up in its data version.
    """
    mixes = _all_fingerprints(workspace, provenance) if workspace else provenance.trained_on_mixes
    index = FingerprintIndex(mixes.values())
    digests = set(provenance.trained_on)
    if mixes:
        digests.update(digest for digest, mix in _fingerprints(corpus, songs).items() if mix in index)
    return [song for song in songs if song.digest in digests]


def unseen_selection_songs(corpus: Corpus, provenance: Provenance) -> list[Song]:
    """The songs that a training validates on: none that is the gate's, and none that its start trained on."""
    songs = corpus.selection_songs()
    trained = {song.digest for song in trained_songs(corpus, songs, provenance)}
    return [song for song in songs if song.digest not in trained]


def selecting_songs(workspace: Workspace, songs: Sequence[Song], provenance: Provenance) -> list[Song]:
    """Those of `songs` on which the model's settings and checkpoint were chosen, as far as that is known."""
    selecting = []
    for version in provenance.data_versions:
        with suppress(UserError):  # it was trained in another workspace
            selecting += open_manifest(workspace, version).selection_songs()
    digests = {*provenance.fitted_on, *(song.digest for song in selecting)}
    titles = {(song.name, song.samples) for song in selecting}  # the same song with other stems
    return [song for song in songs if song.digest in digests or (song.name, song.samples) in titles]


def _fingerprints(corpus: Corpus, songs: Sequence[Song]) -> dict[str, str]:
    """By digest. The pod that starts a TrainJob has only the manifest, and gets none."""
    return {song.digest: mix_fingerprint(corpus, song) for song in songs if corpus.has_audio(song)}


def _all_fingerprints(workspace: Workspace, provenance: Provenance) -> dict[str, str]:
    """A model from a TrainJob or an earlier release has only digests, which its data version can explain."""
    recorded = provenance.trained_on_mixes
    for version in provenance.data_versions:
        missing = set(provenance.trained_on) - recorded.keys()
        if not missing:
            break
        with suppress(UserError):  # it was trained in another workspace
            corpus = open_version(workspace, version)
            recorded = recorded | _fingerprints(corpus, [s for s in corpus.songs() if s.digest in missing])
    return recorded
