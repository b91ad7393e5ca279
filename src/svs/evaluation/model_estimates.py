"""A model's estimates, computed on first use."""

import shutil
import tempfile
from pathlib import Path

import soundfile

from svs.data.corpus import Corpus, Song
from svs.evaluation.estimates import Files
from svs.models.folder import model_digest
from svs.separation.separator import Separator
from svs.settings.schema import fingerprint
from svs.tracking.code_identity import cache_key


class ModelEstimates:
    """They reach the scoring processes as files in `scratch`, just as a user's own estimates do."""

    def __init__(self, separator: Separator, corpus: Corpus, scratch: Path) -> None:
        self._separator = separator
        self.stems = separator.stems
        self.digest = model_digest(separator.model)
        self.provenance = separator.model.provenance
        settings = separator.settings.model_dump()
        backends = [(backend.name, str(backend.precision)) for backend in separator.backends]
        code = cache_key(__name__, *separator.model.entries())
        self._key = fingerprint(self.digest, settings, backends, code)
        self._corpus = corpus
        self._scratch = scratch
        self._files: dict[str, Files] = {}

    def key(self, song: Song) -> str:
        return self._key

    def files(self, song: Song) -> Files:
        if song.name not in self._files:
            stems = self._separator.separate(self._corpus.mixture(song), song.sample_rate)
            self._scratch.mkdir(exist_ok=True)
            folder = Path(tempfile.mkdtemp(dir=self._scratch))
            files = {stem: folder / f"{index}.w64" for index, stem in enumerate(stems)}
            for stem, path in files.items():
                soundfile.write(path, stems[stem].T, song.sample_rate, subtype="FLOAT")
            self._files[song.name] = files
        return self._files[song.name]

    def release(self) -> None:
        self._files.clear()
        shutil.rmtree(self._scratch, ignore_errors=True)
