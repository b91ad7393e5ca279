"""Files on the Hugging Face Hub, and in releases, kept in `huggingface_hub`'s cache."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from svs import progress
from svs.environment import quiet_libraries
from svs.errors import UserError
from svs.settings.yaml_reader import parse_yaml
from svs.storage.files import atomic_file
from svs.text import decode_text

SCHEME = "hf://"
# The revision may also follow the repository, which is where the Hub's own tools write it.
ADDRESS = re.compile(
    SCHEME + r"(?P<repo>[\w.-]+/[\w.-]+)(@(?P<early>[^/@]+))?/(?P<path>[^@\\]+)(?(early)|(@(?P<late>[^@]+))?)"
)
TIMEOUT_SECONDS = 60
BLOCK_BYTES = 2**20


@dataclass(frozen=True)
class HubFile:
    repo: str
    path: str
    revision: str | None = None  # a branch, a tag or a commit; None is the main branch

    @classmethod
    def parse(cls, address: str) -> Self:
        found = ADDRESS.fullmatch(address)
        if not found or {"", ".", ".."} & {*found["path"].split("/"), *(found["late"] or "_").split("/")}:
            raise UserError(f"{address} names no file on the Hub. Write {SCHEME}owner/repo/file[@revision].")
        return cls(found["repo"], found["path"], found["early"] or found["late"])

    def __str__(self) -> str:
        return f"{SCHEME}{self.repo}/{self.path}" + (f"@{self.revision}" if self.revision else "")

    def pinned(self) -> Self:
        """With the commit as its revision. Without a connection, that is the commit last seen."""
        with _hub(self) as hub:
            return replace(self, revision=hub.resolve_revision(self.repo, revision=self.revision).resolved)

    def is_cached(self) -> bool:
        with _hub(self) as hub:
            return isinstance(hub.try_to_load_from_cache(self.repo, self.path, revision=self.revision), str)

    def fetch(self) -> Path:
        """The file in the cache. One that is there under a commit needs no connection."""
        found = self.fetch_if_present()
        if found:
            return found
        raise UserError(f"There is no file {self}. Check its name on the repository's page.")

    def fetch_if_present(self) -> Path | None:
        with _hub(self) as hub:
            cached = hub.try_to_load_from_cache(self.repo, self.path, revision=self.revision)
            if cached is not None:  # the cache also remembers that a commit lacks a file
                return Path(cached) if isinstance(cached, str) else None
            with suppress(hub.errors.RemoteEntryNotFoundError):
                return Path(hub.hf_hub_download(self.repo, self.path, revision=self.revision))
        return None

    def repository_files(self) -> list[str]:
        """The paths of all files at this commit. The list is cached, as the files are."""
        with _hub(self) as hub:
            listing = hub.cached_assets_path("svs", "listings", self.repo) / str(self.revision)
            if not listing.is_file():
                paths = hub.list_repo_files(self.repo, revision=self.revision)
                with atomic_file(listing) as draft:
                    draft.write_text("\n".join(paths), encoding="utf-8")
            return list(listing.read_text(encoding="utf-8").splitlines())

    def stated_licence(self) -> str | None:
        """The licence in the metadata at the top of the repository's README."""
        readme = replace(self, path="README.md").fetch_if_present()
        text = decode_text(readme.read_bytes(), errors="replace") if readme else ""
        header = re.match(r"(?s)\s*---\s*\n(.*?)[\r\n]---", text)
        metadata = None
        with suppress(UserError):  # the Hub reads no licence from such a header either
            metadata = header and parse_yaml(header[1], "README.md")
        stated = isinstance(metadata, dict) and (metadata.get("license_name") or metadata.get("license"))
        names = ", ".join(map(str, stated)) if isinstance(stated, list) else str(stated or "")
        return "".join(filter(str.isprintable, names)) or None


@contextmanager
def _hub(file: HubFile) -> Iterator[Any]:
    """`huggingface_hub`, with its failures as `UserError`."""
    with quiet_libraries():  # it reads the switch for its telemetry when it is imported
        import httpx2
        import huggingface_hub
        from huggingface_hub import constants, errors  # noqa: F401
    try:
        yield huggingface_hub
    except errors.RevisionNotFoundError as error:
        raise UserError(
            f"{file.repo} has no revision {file.revision}. Give a branch, tag or commit."
        ) from error
    except errors.GatedRepoError as error:
        raise UserError(
            f"{file.repo} is gated. Accept its terms on the Hub, and set HF_TOKEN to your token."
        ) from error
    except errors.RepositoryNotFoundError as error:
        raise UserError(
            f"The Hub has no repository {file.repo}. Check the name, or set HF_TOKEN if it is private."
        ) from error
    except errors.HFValidationError as error:
        raise UserError(f"{file.repo} is no name of a repository. Copy it from the Hub.") from error
    except (errors.RevisionResolutionError, httpx2.HTTPError, OSError) as error:
        raise _failed_download(str(file), error) from error


def release_path(url: str) -> Path:
    """Where a release's file is cached."""
    with quiet_libraries():
        from huggingface_hub import cached_assets_path

    folder = cached_assets_path("svs", "releases", hashlib.sha256(url.encode()).hexdigest()[:16])
    return folder / url.rpartition("/")[2]


def download_release(url: str, size: int | None) -> None:
    """The file appears at `release_path` only once it is whole."""
    import requests

    try:
        with (
            requests.get(url, stream=True, timeout=TIMEOUT_SECONDS) as reply,
            atomic_file(release_path(url)) as draft,
            draft.open("wb") as file,
        ):
            reply.raise_for_status()
            for block in reply.iter_content(BLOCK_BYTES):
                file.write(block)
                progress.report(0, f"downloading, {file.tell() / 1e6:,.0f} MB")
            if size not in (None, file.tell()):
                raise UserError(
                    f"{url} has {file.tell():,} bytes, not the {size:,} that were published. "
                    "Download it yourself, and give it to `svs models import` if you trust it."
                )
    except requests.RequestException as error:
        raise _failed_download(url, error) from error


def _failed_download(address: str, error: Exception) -> UserError:
    # The libraries' messages can hold signed addresses.
    response = getattr(error, "response", None)
    cause = f"HTTP {response.status_code}" if response is not None else getattr(error, "strerror", None)
    return UserError(
        f"Cannot download {address} ({cause or 'no connection, and it is not cached'}). Try again, or "
        "download it yourself and give it to `svs models import`."
    )
