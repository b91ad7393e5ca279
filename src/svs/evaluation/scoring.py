"""Scoring many songs. Each result is cached by content and code, so a rerun does only what is new."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from svs import progress
from svs.data.corpus import Corpus, Song
from svs.errors import UserError
from svs.evaluation.estimates import Estimates
from svs.evaluation.examples import Example, Examples, make_examples
from svs.evaluation.metrics.chosen import evaluation_metrics
from svs.evaluation.metrics.names import ENGINES
from svs.evaluation.track_scores import TrackBounds, TrackResult, score_bounds, score_track
from svs.evaluation.workers import WorkerPool, affordable_workers
from svs.settings import StrictModel
from svs.settings.schema import EvaluateSettings, fingerprint
from svs.storage.checksums import read_entry, write_entry
from svs.tracking.code_identity import cache_key

T = TypeVar("T", bound=StrictModel)

BATCH_SAMPLES = 500_000_000  # of estimates on disk at once: 2 GB
WORKERS_FROM_SAMPLES = 2_000_000  # fewer are scored sooner than a process starts


class Scorer:
    def __init__(
        self,
        cache: Path,
        corpus: Corpus,
        songs: Sequence[Song],
        stems: Sequence[str],
        estimates: Estimates,
        settings: EvaluateSettings,
    ) -> None:
        self.corpus = corpus
        self.songs = songs
        self.stems = stems
        self.estimates = estimates
        self.settings = settings
        self.metrics = evaluation_metrics(settings)
        self._cache = cache
        self._code = cache_key(__name__)
        self._metric_keys = [(each.name, each.settings, cache_key(each.entry)) for each in self.metrics]
        self.keys = {song.name: estimates.key(song) for song in songs}

    def score(self) -> tuple[list[TrackResult], list[TrackBounds]]:
        """The results of every song, in order."""
        waiting = [song for song in self.songs if None in self._cached(song)]
        if waiting:
            self._compute(waiting)
        results = []
        bounds = []
        for song in self.songs:
            result, bound = self._cached(song)
            if result is None or bound is None:
                raise UserError(f"{self._cache} has lost scores that were just written. Check its disk.")
            results.append(result)
            bounds.append(bound)
        return results, bounds

    def examples(self, song: Song, lead: str, others: Sequence["Scorer"] = ()) -> list[Example]:
        """One of these estimates and one of each of the `others`', at one place and one volume."""
        scorers = [self, *others]
        path = self._path("examples", song, lead, [(each.stems, each.keys[song.name]) for each in scorers])
        examples = _read(Examples, path)
        if not examples:
            estimates = [(each.stems, each.estimates.files(song)) for each in scorers]
            examples = make_examples(self.corpus, song, lead, estimates)
            _write(path, examples)
        return examples.each

    def _compute(self, songs: Sequence[Song]) -> None:
        """Separate a batch, then score it: the model and the workers each use all CPU cores in turn."""
        needed = max(map(self._samples, songs)) * ENGINES[self.settings.engine]
        is_brief = sum(map(self._samples, songs)) < WORKERS_FROM_SAMPLES
        count = min(self.settings.workers or (1 if is_brief else affordable_workers(needed)), 2 * len(songs))
        done = 0
        with WorkerPool(count) as workers:
            for batch in self._batches(songs, count):
                self.estimates.release()
                start, middle, end = ((done + share * len(batch)) / len(songs) for share in (0, 0.3, 1))
                with progress.part(start, middle):
                    jobs = self._jobs(batch)
                with progress.part(middle, end):
                    for finished, (path, result) in enumerate(workers.run(jobs), 1):
                        _write(path, result)
                        tracks = done + len(batch) * finished // len(jobs)
                        progress.report(finished / len(jobs), f"scored {tracks}/{len(songs)} tracks")
                done += len(batch)

    def _jobs(self, songs: Sequence[Song]) -> dict[Path, Callable[[], StrictModel]]:
        """What is missing from the cache, keyed by cache path."""
        jobs: dict[Path, Callable[[], StrictModel]] = {}
        for song in progress.counted(songs, len(songs), "estimating track"):
            (scored, bounds) = self._cached(song)
            (scored_path, bounds_path) = self._paths(song)
            track = (self.corpus, song, self.stems)
            if not scored:
                files = self.estimates.files(song)
                jobs[scored_path] = partial(score_track, *track, files, self.settings.engine, self.metrics)
            if not bounds:
                jobs[bounds_path] = partial(score_bounds, *track, self.metrics)
        return jobs

    def _batches(self, songs: Sequence[Song], workers: int) -> Iterator[Sequence[Song]]:
        size = workers * max(1, BATCH_SAMPLES // (workers * max(map(self._samples, songs))))
        return (songs[first : first + size] for first in range(0, len(songs), size))

    def _samples(self, song: Song) -> int:
        return song.samples * song.channels * len(self.stems)

    def _cached(self, song: Song) -> tuple[TrackResult | None, TrackBounds | None]:
        scored, bounds = self._paths(song)
        return _read(TrackResult, scored), _read(TrackBounds, bounds)

    def _paths(self, song: Song) -> tuple[Path, Path]:
        scored = self._path("scores", song, self._metric_keys, self.settings.engine, self.keys[song.name])
        return scored, self._path("bounds", song, self._metric_keys)

    def _path(self, kind: str, song: Song, *inputs: object) -> Path:
        key = fingerprint(self._code, song.model_dump(exclude={"name", "split"}), self.stems, inputs)
        return self._cache / kind / f"{key}.json"


def _read(kind: type[T], path: Path) -> T | None:
    """None for an entry that is missing or damaged: it is then recomputed."""
    entry = read_entry(path)
    return kind.model_validate_json(entry) if entry else None


def _write(path: Path, result: StrictModel) -> None:
    write_entry(path, json.dumps(result.model_dump(), allow_nan=False).encode())
