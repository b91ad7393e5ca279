"""The releases of Kubeflow Pipelines, Trainer and KServe that svs works with."""

import re
from typing import NamedTuple, Self

from svs.errors import UserError
from svs.settings.schema import ClusterSettings


class Release(NamedTuple):
    major: int
    minor: int

    @classmethod
    def named(cls, tag: str) -> Self | None:
        """None for a tag such as `latest`."""
        found = re.match(r"v?(\d+)\.(\d+)", tag)
        return cls(int(found[1]), int(found[2])) if found else None

    def __str__(self) -> str:
        return f"{self.major}.{self.minor}"


KFP = "Kubeflow Pipelines"
OLDEST = {
    KFP: Release(2, 15),
    "Trainer": Release(2, 2),  # the first with `runtimePatches`
    "KServe": Release(0, 16),  # the first with the mode `Standard`
}
# KFP refuses a pipeline with a field that it does not know. These releases added two that svs uses.
KFP_SETS_USER = Release(2, 16)
KFP_RETRIES_CRASHES = Release(2, 18)


def check_release(product: str, release: Release) -> None:
    if release < OLDEST[product]:
        raise UserError(f"This is {product} {release}, and svs needs {OLDEST[product]} or later. Upgrade it.")


def kfp_release(cluster: ClusterSettings) -> Release:
    """The release to compile for. What the oldest accepts, every later one does."""
    release = Release.named(cluster.kfp_version or "") or OLDEST[KFP]
    check_release(KFP, release)
    return release


def describe_losses(cluster: ClusterSettings) -> str:
    """What a pipeline for this release goes without, or nothing."""
    release = kfp_release(cluster)
    losses = []
    if release < KFP_RETRIES_CRASHES:
        losses.append(
            "retries a step whose pod is lost, but not one that crashes, which `svs runs resume` does"
        )
    if release < KFP_SETS_USER:
        losses.append("cannot run in a namespace that enforces the Pod Security Standard `restricted`")
    if not losses:
        return ""
    remedy = "" if cluster.kfp_version else " If the server is newer, set cluster.kfp_version to its release."
    return f"A pipeline for KFP {release} {', and '.join(losses)}.{remedy}"
