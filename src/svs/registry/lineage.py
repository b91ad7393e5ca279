"""A version's lineage and scores, stored in its tags so that a listing reads no artifact."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import ConfigDict, Field

from svs.models.provenance import PublishedScore
from svs.plugins import PluginRecord
from svs.settings import StrictModel
from svs.storage.files import check_format

FORMAT = 1
FORMAT_TAG = "svs.format"
LINEAGE_TAG = "svs.lineage"
SCORES_TAG = "svs.scores"

_SEARCHABLE = (
    "digest",
    "start_digest",
    "teacher_digest",
    "data_version",
    "study",
    "trial",
    "code_version",
    "synthetic",
)


def architecture_label(architecture: Mapping[str, Any]) -> str:
    """The architecture in a few words, such as "unet tfc-tdf 7"."""
    parts = [architecture.get(key) for key in ("family", "block", "depth")]
    return " ".join("/".join(p) if isinstance(p, list) else str(p) for p in parts if p is not None)


class Lineage(StrictModel):
    """The defaults describe a version that something other than svs registered."""

    model_config = ConfigDict(extra="ignore")

    digest: str | None = None  # of what the model computes
    checksum: str | None = None  # of the stored weights
    architecture: dict[str, Any] = {}
    parameters: int | None = None
    stems: list[str] = []
    origin: str | None = None
    start_digest: str | None = None  # of the model that it was fine-tuned from
    teacher_digest: str | None = None  # of the model that it was distilled from
    members: list[str] = []  # the digests of the models that it combines
    member_data_versions: list[str] = []
    int8: bool = False
    data_version: str | None = None
    synthetic: bool = False
    study: str | None = None
    trial: int | None = None
    trial_steps: int = 0  # the first so many of its steps were that trial's
    code_version: str | None = None
    training_run: str | None = None
    steps: int | None = None
    valid_sdr: float | None = None
    published: PublishedScore | None = None
    plugins: list[PluginRecord] = []  # of its network, and then of its training

    @classmethod
    def from_tags(cls, tags: Mapping[str, str]) -> Self:
        check_format(int(tags.get(FORMAT_TAG, FORMAT)), FORMAT, "A registered version")
        return cls.model_validate_json(tags.get(LINEAGE_TAG, "{}"))

    def tags(self) -> dict[str, str]:
        """The whole record, and its main fields as separate tags for MLflow's own search."""
        single = {
            f"svs.{key}": str(value) for key in _SEARCHABLE if (value := getattr(self, key)) is not None
        }
        return {FORMAT_TAG: str(FORMAT), LINEAGE_TAG: self.model_dump_json(), **single}

    @property
    def label(self) -> str:
        count = f" of {len(self.members)}" if len(self.members) > 1 else ""
        return architecture_label(self.architecture) + count + (" int8" if self.int8 else "")


class Scores(StrictModel):
    """The evaluation that a version was registered with."""

    data_version: str | None = None
    split: str
    tracks: int
    synthetic: bool
    stems: dict[str, dict[str, float | None]]  # by stem, then by metric
    plugins: list[PluginRecord] = Field(default=[], exclude_if=lambda plugins: not plugins)  # its metrics
