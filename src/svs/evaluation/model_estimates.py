"""A model's estimates, computed on first use."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import soundfile

from svs.data.corpus import Corpus, Song
from svs.data.stems import with_accompaniment
from svs.evaluation.estimates import Files
from svs.models.base import SeparationModel
from svs.models.folder import model_digest
from svs.separation.separator import Separator
from svs.settings import Settings
from svs.settings.schema import fingerprint
from svs.workspace import Workspace


class ModelEstimates:
    """They reach the scoring processes as files in `scratch`, just as a user's own estimates do."""

    def __init__(
        self,
        model: SeparationModel[Any],
        settings: Settings,
        corpus: Corpus,
        scratch: Path,
        workspace: Workspace,
    ) -> None:
        self.stems = with_accompaniment(model.signature.stems)
        self.digest, self.provenance = model_digest(model), model.provenance
        self._separator = Separator(model, settings.separate, settings.device, workspace)
        backend = self._separator.backend
        self._key = fingerprint(
            self.digest, settings.separate.model_dump(), backend.name, str(backend.precision)
        )
        self._corpus, self._scratch = corpus, scratch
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
