"""An ensemble's weights, fitted on validation songs.

The error of an average is the average of the members' errors. So each member separates each song once, and
the products of their errors in each second and band give the SDR of any weights.
"""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from svs import progress
from svs.audio import Samples
from svs.data.corpus import Corpus, Song
from svs.data.stems import primary_stem
from svs.evaluation.metrics.sdr import MAX_DB, audible_windows, windowed
from svs.models.combined import Ensemble, Model, gives, rate_of
from svs.models.ensembles.build import average, ensemble_signature, voters
from svs.separation.band_average import PASSBAND, band_edges, band_weights
from svs.separation.separator import Separator

FULL_SECONDS = 10  # a group of songs with less of the stem counts for less, and one with more for no more
PRIOR_DB = 1.0  # how strongly the weights are drawn to the prior's: about as by one full group of songs
SCALE_DB = 1.0  # in the prior, a member that is this much worse than another has 1 / e of its weight
MAX_LUCK_DB = 1.0  # the most that one song counts for or against an ensemble, beside its best member
DECIMALS = 3  # so that rounding errors seldom make a rerun's ensemble another model


@dataclass(frozen=True)
class _Errors:
    """One stem of one song, in the seconds in which both it and the rest of the song are audible."""

    group: str
    edges: list[int]
    # `(seconds, bands, members, members)`: the products of the errors, over the reference's energy.
    products: np.ndarray

    def sdr(self, places: list[int], weights: np.ndarray, rates: Sequence[int]) -> np.ndarray:
        """`(seconds,)`, of the average of the members at `places`."""
        rows = band_weights(weights, rates, self.edges)
        products = self.products[:, :, places][..., places]
        error = np.einsum("bi,wbij,bj->w", rows, products, rows)
        return -10 * np.log10(np.maximum(error, 10 ** (-MAX_DB / 10)))


@dataclass(frozen=True)
class Measurements:
    """What some models made of the same songs. It fits and scores an ensemble of any of them."""

    models: list[Model]
    real_time_factors: list[float]
    errors: dict[str, list[_Errors]]  # by stem; only stems and songs that have an SDR are here

    def fit(self, members: Sequence[Model]) -> Ensemble:
        """A stem that no song has keeps equal weights."""
        weights = {}
        for stem in ensemble_signature(members).stems:
            votes = voters(members, stem)
            row = np.array(votes, float)
            if stem in self.errors and sum(votes) > 1:
                voting = [member for member, vote in zip(members, votes, strict=True) if vote]
                row[votes] = self._best_weights(stem, voting)
            weights[stem] = row.tolist()
        return average(members, weights)

    def sdr(self, model: Model, stem: str) -> float | None:
        """The mean SDR over the songs, of a measured model or of an ensemble of such."""
        if stem not in self.errors or not gives(model, stem):
            return None
        shares = {model: 1.0}
        if model not in self.models:
            assert isinstance(model, Ensemble)
            # A derived stem has the error of the one that it is derived from.
            weighted = stem if stem in model.signature.stems else primary_stem(model.signature.stems)
            shares = {model.members[place]: weight for place, weight in model.voters(weighted).items()}
        seconds = self._sdr(stem, list(shares), np.array(list(shares.values())))
        return fmean(np.median(song) for song in seconds)

    def real_time_factor(self, members: Sequence[Model]) -> float:
        return sum(self.real_time_factors[self.models.index(member)] for member in members)

    def _sdr(self, stem: str, members: Sequence[Model], weights: np.ndarray) -> list[np.ndarray]:
        places = [self.models.index(member) for member in members]
        rates = [rate_of(member, stem) for member in members]
        return [song.sdr(places, weights, rates) for song in self.errors[stem]]

    def _best_weights(self, stem: str, members: Sequence[Model]) -> np.ndarray:
        """The most likely under a Dirichlet prior. In decibels, no loud or badly separated song dominates."""
        songs = self.errors[stem]
        seconds = Counter[str]()
        for song in songs:
            seconds[song.group] += len(song.products)
        worth = [1 / max(seconds[song.group], FULL_SECONDS) for song in songs]  # of one second

        prior = self._prior(stem, members)

        def loss(logits: np.ndarray) -> float:
            scores = self._sdr(stem, members, softmax(logits))
            evidence = np.dot(worth, [song.sum() for song in scores])
            return -float(evidence + PRIOR_DB * prior @ log_softmax(logits))

        found = minimize(loss, np.zeros(len(members)), method="L-BFGS-B", bounds=[(-10, 10)] * len(members))
        weights = self._or_best_member(stem, members, softmax(found.x))
        return weights.round(DECIMALS).clip(min=10**-DECIMALS)  # even a poor member may hold the treble

    def _or_best_member(self, stem: str, members: Sequence[Model], weights: np.ndarray) -> np.ndarray:
        """A song's SDR is the median of its seconds, which weights that raise their mean can still lower."""

        def medians(some: Sequence[Model], shares: np.ndarray) -> np.ndarray:
            return np.array([np.median(song) for song in self._sdr(stem, some, shares)])

        alone = np.array([medians([member], np.ones(1)) for member in members])  # (members, songs)
        best = alone.mean(1).argmax()
        gains = (medians(members, weights) - alone[best]).clip(-MAX_LUCK_DB, MAX_LUCK_DB)
        only_best: np.ndarray = np.eye(len(members))[best]
        return weights if gains.mean() >= 0 else only_best

    def _prior(self, stem: str, members: Sequence[Model]) -> np.ndarray:
        """The weights that the members' own scores suggest. Equal ones would dilute the best with a poor one.

        It takes the median over the songs, so that no lucky song decides.
        """
        alone = [self._sdr(stem, [member], np.ones(1)) for member in members]
        scores = np.array([[song.mean() for song in songs] for songs in alone])  # (members, songs)
        advantage = np.median(scores - scores.mean(0), axis=1)
        weights: np.ndarray = softmax(advantage / SCALE_DB)
        return weights


def measure(separators: Sequence[Separator], corpus: Corpus, songs: Sequence[Song]) -> Measurements:
    models = [separator.model for separator in separators]
    stems = dict.fromkeys(stem for separator in separators for stem in separator.stems)
    seconds = [0.0] * len(separators)
    errors: dict[str, list[_Errors]] = {}
    for song in progress.counted(songs, len(songs), "the members separate song"):
        mixture = corpus.mixture(song)
        estimates = []
        for place, separator in enumerate(separators):
            started = time.perf_counter()
            estimates.append(separator.separate(mixture, song.sample_rate))
            seconds[place] += time.perf_counter() - started
        for stem in stems:
            edges = band_edges([rate_of(model, stem) for model in models], song.sample_rate)
            found = [each.get(stem) for each in estimates]
            products = _products(corpus, song, stem, mixture, found, edges)
            if len(products):
                errors.setdefault(stem, []).append(_Errors(song.group_name, edges, products))
    duration = sum(song.seconds for song in songs)
    return Measurements(models, [each / duration for each in seconds], errors)


def _products(
    corpus: Corpus,
    song: Song,
    stem: str,
    mixture: Samples,
    estimates: Sequence[Samples | None],
    edges: Sequence[int],
) -> np.ndarray:
    """`(seconds, bands, members, members)`. A member that lacks the stem counts as silent."""
    rate = song.sample_rate
    reference = corpus.stem(song, stem)
    audible = audible_windows(reference, mixture, rate)
    audible &= audible_windows(corpus.rest(song, stem), mixture, rate)
    targets = windowed(reference, rate)  # (channels, seconds, samples)
    given = [
        np.broadcast_to(0, targets.shape) if each is None else windowed(each, rate) for each in estimates
    ]
    frequencies = np.abs(np.fft.fftfreq(targets.shape[-1], 1 / rate))
    band = np.searchsorted(np.multiply(edges, PASSBAND / 2), frequencies)
    products = []
    for second in np.flatnonzero(audible):
        target = targets[:, second].astype(np.float64)
        spectra = np.fft.fft([each[:, second] - target for each in given], norm="ortho")
        in_bands = [spectra[..., band == index].reshape(len(given), -1) for index in range(len(edges) + 1)]
        products.append(
            np.array([(rows @ rows.conj().T).real for rows in in_bands]) / np.square(target).sum()
        )
    return np.array(products)
