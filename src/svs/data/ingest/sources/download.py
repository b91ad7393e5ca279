"""The data sets that can be asked for by name."""

import hashlib
import logging
import shutil
import zipfile
from dataclasses import dataclass
from pathlib import Path

from svs import progress
from svs.data.musdb18 import LICENCE
from svs.errors import UserError

log = logging.getLogger(__name__)

ATTEMPTS = 4  # consecutive attempts without progress
TIMEOUT_SECONDS = 60
BLOCK_BYTES = 2**16


@dataclass(frozen=True)
class Download:
    url: str
    size: int
    md5: str
    licence: str = LICENCE


_ZENODO = "https://zenodo.org/records"
DOWNLOADS = {
    "musdb18-7": Download(
        f"{_ZENODO}/3270814/files/MUSDB18-7-STEMS.zip", 147_209_385, "dc2bdfac5b46ce742bd60009866758a5"
    ),
    "musdb18": Download(
        f"{_ZENODO}/1117372/files/musdb18.zip", 4_684_228_845, "af06762477334799bfc5abf237648207"
    ),
    "musdb18-hq": Download(
        f"{_ZENODO}/3338373/files/musdb18hq.zip", 22_656_664_047, "12d4f2ecd55245a4688754dd76363103"
    ),
}


def fetch(download: Download, path: Path) -> Path:
    """Download to `path`, resuming any earlier attempt. It appears only once it is verified."""
    log.info("Licence: %s.", download.licence)
    if zipfile.is_zipfile(path):  # not if it is cut short; each member has a checksum of its own
        return path
    partial = path.with_suffix(".partial")
    partial.touch()
    needed = download.size - partial.stat().st_size
    if needed > shutil.disk_usage(path.parent).free:
        raise UserError(f"The download needs {needed / 1e9:.1f} GB more in {path.parent}. Free some space.")
    log.info("Downloading %.2f GB from %s.", download.size / 1e9, download.url)
    _download_with_retries(download, partial)
    with partial.open("rb") as stream:
        found = hashlib.file_digest(stream, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
    if found != download.md5:
        partial.unlink()
        raise UserError(
            f"{download.url} arrived with the MD5 {found}, not {download.md5}, and was deleted. "
            "Run the command again, or download the zip yourself and name it as the source."
        )
    return partial.replace(path)


def _download_with_retries(download: Download, partial: Path) -> None:
    import requests

    failures = 0
    furthest = partial.stat().st_size
    while furthest < download.size:
        cause = "the file ends early"
        try:
            _download_rest(download, partial)
        except requests.RequestException as error:
            cause = str(error) if isinstance(error, requests.HTTPError) else type(error).__name__
        size = partial.stat().st_size
        failures, furthest = (0, size) if size > furthest else (failures + 1, furthest)
        if failures == ATTEMPTS:
            raise UserError(
                f"Cannot download {download.url} ({cause}). Run the command again to go on from "
                f"{size / download.size:.0%}, or download the zip yourself and name it as the source."
            )


def _download_rest(download: Download, partial: Path) -> None:
    import requests

    headers = {"Range": f"bytes={partial.stat().st_size}-", "Accept-Encoding": "identity"}
    with requests.get(download.url, headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as reply:
        reply.raise_for_status()
        resumed = reply.status_code == requests.codes.partial_content
        with partial.open("ab" if resumed else "wb") as written:
            for block in reply.iter_content(BLOCK_BYTES):
                written.write(block)
                progress.report(
                    written.tell() / download.size, f"downloading, {written.tell() / 1e6:,.0f} MB"
                )
                if written.tell() > download.size:
                    return  # not the file that was asked for, as the checksum will show
