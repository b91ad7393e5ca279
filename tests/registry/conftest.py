import copy
import shutil
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from urllib.parse import unquote, urlparse

import numpy as np
import pytest
import torch

from svs.data.corpus import Corpus
from svs.data.versions.index import open_version
from svs.evaluation.metrics.sdr import track_sdr
from svs.models.base import Signature
from svs.models.factory import build_model
from svs.models.folder import save_model
from svs.models.provenance import Provenance
from svs.registry.versions import aliased_version, registry_entry
from svs.settings import Settings
from svs.settings.layers import with_overrides
from svs.steps.prepare import prepare
from svs.steps.promote import promote
from svs.steps.register import register
from svs.tracking.mlflow_runs import client
from svs.workspace import Workspace
from tests.separation.fake_models import separator_of
from tests.songs import RATE, song, write_source

TINY = {"family": "unet", "block": "tdf", "depth": 3, "width": 4, "n_fft": 64, "hop": 32, "tdf_bottleneck": 2}
SDR_LEVELS = {"fair": 6, "good": 11, "best": 16}  # vocals SDR in dB; the best-scaled mixture has 3


def _batch(seed):
    songs = [song([9, seed, index], seconds=0.25) for index in range(4)]
    vocals, rest = (torch.from_numpy(np.stack([s[stem] for s in songs])) for stem in songs[0])
    return vocals + rest, vocals[:, None]


@pytest.fixture(scope="session")
def models():
    """One small network, untrained and at each SDR level of `SDR_LEVELS`."""
    torch.manual_seed(0)
    model = build_model(TINY, Signature(sample_rate=RATE, channels=1, stems=["vocals"]))
    found, waiting = {"poor": copy.deepcopy(model).eval()}, list(SDR_LEVELS)
    optimizer, probe = torch.optim.Adam(model.parameters(), 0.01), song(1)
    for step in range(300):
        optimizer.zero_grad()
        model.train().native_loss(*_batch(step)).backward()
        optimizer.step()
        estimate = separator_of(model, backend="eager").separate(sum(probe.values()), RATE)["vocals"]
        if track_sdr(probe["vocals"], estimate, RATE) > SDR_LEVELS[waiting[0]]:
            found[waiting.pop(0)] = copy.deepcopy(model)
        if not waiting:
            return found
    raise AssertionError(f"The network never became {waiting[0]}")


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    """A workspace to copy: making MLflow's tables and a data version takes seconds."""
    folder = tmp_path_factory.mktemp("stocked")
    workspace = Workspace(folder / "workspace")
    source = write_source(folder / "songs", train=2, valid=6, test=1)
    version = prepare(workspace, with_overrides(Settings(), {"data.source": str(source)})).version
    client(workspace)
    return workspace, version


@dataclass
class Registry:
    """The model `svs` of a test's workspace."""

    workspace: Workspace
    corpus: Corpus
    models: dict
    numbers = count()

    def folder(self, model, **provenance):
        model = copy.deepcopy(self.models.get(model, model))
        digests = [song.digest for song in self.corpus.songs("train")]
        model.provenance = Provenance(
            **{"data_version": self.corpus.version, "trained_on": digests} | provenance
        )
        folder = Path(f"model {next(self.numbers)}").resolve()
        save_model(model, folder)
        return folder

    def add(self, model, **provenance):
        return register(self.workspace, Settings(), self.folder(model, **provenance)).version

    def promote(self, version, data_version=None, gate=None, **options):
        settings = Settings.model_validate(
            {"gate": gate or {}, "separate": {"backend": "torch", "batch_size": 16}}
        )
        return promote(self.workspace, settings, "svs", version, data_version, **{"actor": "test"} | options)

    def add_champions(self, *grades):
        for grade in grades:
            assert self.promote(self.add(grade)).promoted

    def alias(self, alias="champion"):
        return aliased_version(self.workspace, "svs", alias)

    def artifact(self, version):
        return Path(unquote(urlparse(registry_entry(self.workspace, "svs", version).source).path))

    def damage(self, version):
        """Flip one bit of one weight, which leaves a file that still loads."""
        weights = self.artifact(version) / "data/model/weights.safetensors"
        content = bytearray(weights.read_bytes())
        content[-4] ^= 1
        weights.write_bytes(content)


@pytest.fixture
def registry(workspace, template, models):
    shutil.copytree(template[0].root, workspace.root, dirs_exist_ok=True)
    return Registry(workspace, open_version(workspace, template[1]), models)
