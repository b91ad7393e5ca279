"""Moving data versions between a workspace and the bucket."""

from svs.data import remote, splits
from svs.data.store import Store
from svs.data.versions import describe_version, find_version, index_version, list_versions, open_version
from svs.errors import UserError
from svs.settings import Strict
from svs.storage.database import now
from svs.workspace import Workspace


class Moved(Strict):
    version: str
    remote: str
    songs: int


def push(workspace: Workspace, version: str | None = None) -> Moved:
    """Put a version, by default the newest, in the bucket. Only the songs that it lacks are sent."""
    address = remote.address(workspace)
    version = version or next((record.version for record in list_versions(workspace)), None)
    if version is None:
        raise UserError("There is no data version to push. Run `svs data prepare SOURCE`.")
    corpus = open_version(workspace, version)
    record = describe_version(workspace, corpus.version)
    label = remote.Label(
        source=record.source if record else corpus.version,
        created=record.created if record else now(),
        warnings=record.warnings if record else [],
        carved=splits.recall(workspace),
    )
    remote.push(workspace, corpus.version, label)
    return Moved(version=corpus.version, remote=address, songs=len(corpus.songs()))


def pull(workspace: Workspace, version: str | None = None) -> Moved:
    """Fetch a version, by default the bucket's newest, and enter it in this workspace's index."""
    address, there = remote.address(workspace), remote.versions(workspace)
    if not there:
        raise UserError(f"{address} holds no data version. Run `svs data push` where one was prepared.")
    if version is None:
        found = max(there, key=lambda each: remote.read_label(workspace, each).created)
    elif (found := find_version(workspace, version) or "") not in there:
        raise UserError(f"{address} holds no data version {version!r}. It holds: {', '.join(there)}.")
    label, corpus = remote.read_label(workspace, found), open_version(workspace, found)
    if not describe_version(workspace, found):
        with Store(workspace).locked():
            splits.remember(workspace, label.carved)
            index_version(workspace, corpus, label.source, label.warnings, label.created)
    return Moved(version=found, remote=address, songs=len(corpus.songs()))
