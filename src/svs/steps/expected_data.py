"""What can be told of a run's songs before they are prepared."""

from contextlib import suppress

from svs.audio.read import open_audio
from svs.data.ingest.names.vocabulary import AUDIO
from svs.data.ingest.sources import SYNTHETIC, local_path
from svs.data.ingest.sources.download import DOWNLOADS
from svs.errors import UserError
from svs.models.base import Signature
from svs.settings import Settings
from svs.settings.schema import DataSettings
from svs.training.fine_tuning import ALL_STEMS

Format = tuple[int, int]  # the sample rate and the channels

MUSDB18_FORMAT = (44_100, 2)
MUSDB18_STEMS = ["bass", "drums", "other", "vocals"]
MUSDB18_SECONDS = {"musdb18": 35_400, "musdb18-hq": 35_400, "musdb18-7": 980}
FILES_TO_PROBE = 32


def stated_format(data: DataSettings) -> Format | None:
    """That of a source which svs makes or downloads."""
    if data.source == SYNTHETIC:
        return data.synthetic.sample_rate, 1
    return MUSDB18_FORMAT if _is_download(data.source) else None


def formats_in_folder(source: str) -> list[Format]:
    """Those of evenly spaced files. Any other kind of source gives none."""
    folder = local_path(source)
    if not (folder and folder.is_dir()):
        return []
    files = sorted(path for path in folder.rglob("*") if path.name.lower().endswith(AUDIO))
    formats = []
    for path in files[:: len(files) // FILES_TO_PROBE + 1]:
        with suppress(UserError):  # preparing the data reports it
            header = open_audio(path).header
            formats.append((header.rate, min(header.channels, 2)))
    return formats


def expected_signature(settings: Settings) -> Signature:
    """Songs of which nothing is known are taken to be like MUSDB18's."""
    data = settings.data
    found = stated_format(data)
    if not (found or (data.sample_rate and data.channels)):
        formats = formats_in_folder(data.source)
        found = max(formats, key=formats.count, default=None)
    rate, channels = found or MUSDB18_FORMAT
    return Signature(
        sample_rate=data.sample_rate or rate,
        channels=data.channels or channels,
        stems=MUSDB18_STEMS if settings.stems == ALL_STEMS else settings.stems,
    )


def expected_corpus_bytes(data: DataSettings) -> int | None:
    """On the disk: the download, and its stems and mixtures in 16 bits. None for the user's own songs."""
    if data.source == SYNTHETIC:
        return 0
    if not _is_download(data.source):
        return None
    name = data.source.lower()
    rate, channels = MUSDB18_FORMAT
    return DOWNLOADS[name].size + MUSDB18_SECONDS[name] * rate * channels * 2 * (len(MUSDB18_STEMS) + 1)


def _is_download(source: str) -> bool:
    return source.lower() in DOWNLOADS and not local_path(source)
