"""Fitting an ensemble's weights on the validation songs of a data version."""

import logging
from collections.abc import Sequence

from svs.data.corpus import Corpus, Song
from svs.data.stems import check_divided
from svs.errors import UserError
from svs.evaluation.ensemble_weights import Measurements, measure
from svs.evaluation.training_songs import trained_songs
from svs.models.combined import Ensemble, Model
from svs.models.provenance import combine_licences
from svs.separation.separator import Separator
from svs.settings import Settings
from svs.workspace import Workspace

log = logging.getLogger(__name__)


class Fitting:
    """The members have separated the songs. The gate's own songs and the test songs are not among those."""

    def __init__(
        self, workspace: Workspace, settings: Settings, corpus: Corpus, unfitted: Ensemble, stem: str
    ) -> None:
        """`stem` is the one whose scores are reported."""
        check_divided(unfitted.signature.stems, corpus.stems)
        self.corpus = corpus
        self.stem = stem
        self.songs = _unheard_songs(workspace, corpus, unfitted)
        self._licence = settings.data.licence or corpus.manifest.licence
        separator = Separator(unfitted, settings.separate, settings.device, workspace)
        self.device = separator.device.type
        self.measured: Measurements = measure(separator.members, corpus, self.songs)
        if stem not in self.measured.errors:
            raise UserError(
                f"The weights cannot be fitted: no validation song has {stem} beside other stems. "
                "Give songs that do."
            )
        unscored = [each for each in unfitted.signature.stems if each not in self.measured.errors]
        if unscored:
            log.warning("No validation song has %s, so the weights stay equal there.", " or ".join(unscored))

    def sdr(self, model: Model) -> float | None:
        """Of the main stem, for a member or an ensemble of some."""
        return self.measured.sdr(model, self.stem)

    def recorded(self, ensemble: Ensemble) -> Ensemble:
        """With these songs in its provenance, from which the gate learns that they chose it."""
        source = ensemble.provenance
        ensemble.provenance = source.model_copy(
            update={
                "data_version": self.corpus.version,
                "synthetic": source.synthetic or self.corpus.manifest.synthetic,
                "licence": combine_licences(source.licence, self._licence),
                "fitted_on": sorted({*source.fitted_on, *(song.digest for song in self.songs)}),
                "valid_sdr": self.sdr(ensemble),
            }
        )
        return ensemble


def _unheard_songs(workspace: Workspace, corpus: Corpus, ensemble: Ensemble) -> Sequence[Song]:
    """A member would win all the weight on a song that it was trained on."""
    candidates = corpus.selection_songs()
    trained = {song.digest for song in trained_songs(corpus, candidates, ensemble.provenance, workspace)}
    songs = list({song.digest: song for song in candidates if song.digest not in trained}.values())
    if not songs:
        cause = (
            "a member was trained on every validation song" if trained else "the data has no validation songs"
        )
        raise UserError(f"The weights cannot be fitted: {cause}. Give other songs.")
    return songs
