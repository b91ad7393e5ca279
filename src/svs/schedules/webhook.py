"""Posting a run's outcome to a webhook. The URL is often a secret, so it is never logged."""

import logging
import os
import time
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from svs.errors import SettingsError
from svs.settings.schema import Backend
from svs.storage.encryption import KEY_VARIABLE, decrypt, encrypt, shared_keys

log = logging.getLogger(__name__)

VARIABLE = "SVS_WEBHOOK"
WAITS = (0.0, 1.0, 4.0)  # before each attempt
TIMEOUT_SECONDS = 10


def check_webhook(address: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(address := address.strip())
        if (
            parts.scheme in ("http", "https")
            and parts.hostname
            and parts.port != 0
            and len(address.split()) == 1
        ):
            return address
    raise SettingsError.at(
        "webhook", "this is not a web address. Give one that starts with https:// or http://."
    )


def to_store(address: str, backend: Backend) -> str:
    """The address, checked and encrypted."""
    stored = encrypt(check_webhook(address))
    if backend == "kfp" and not (os.environ.get("SVS_DATABASE_URL") and shared_keys()):
        log.warning(
            "Pods will not be able to read the webhook's address. Set SVS_DATABASE_URL to the cluster's "
            "database, and %s here and in the Secret svs-secrets. Then give the address again.",
            KEY_VARIABLE,
        )
    return stored


def for_all_runs() -> str | None:
    """A cluster's webhook. A database of one's own would report again each old run that it finds in KFP."""
    return os.environ.get(VARIABLE, "").strip() if os.environ.get("SVS_DATABASE_URL") else None


def post(stored: str, message: dict[str, Any]) -> None:
    """Post to an address as it is stored. A failure is worth a warning, and changes nothing."""
    import requests

    address = decrypt(stored)
    if address is None:
        log.warning(
            "The webhook has not heard how the run ended: its address was encrypted with a key "
            "that is not here. Set %s to that key, or give the address again.",
            KEY_VARIABLE,
        )
        return
    for wait in WAITS:
        time.sleep(wait)
        try:
            status = requests.post(
                address, json=message, timeout=TIMEOUT_SECONDS, allow_redirects=False
            ).status_code
        except (requests.RequestException, ValueError) as error:
            problem = f"could not be reached ({type(error).__name__})"
            continue
        if status < 300:
            return
        problem = f"answered {status}"
        if status < 500 and status != 429:
            break
    log.warning("The webhook %s, so the run's outcome was not delivered.", problem)
