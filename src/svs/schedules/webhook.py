"""Posting a run's outcome to its schedule's webhook. The URL is often a secret, so it is never logged."""

import logging
import time
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from svs.errors import SettingsError
from svs.storage.encryption import KEY_VARIABLE, decrypt

log = logging.getLogger(__name__)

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


def post(stored: str, message: dict[str, Any]) -> None:
    """Post to an address as its schedule holds it. A failure is worth a warning, and changes nothing."""
    import requests

    address = decrypt(stored)
    if address is None:
        log.warning(
            "The schedule's webhook has not heard how the run ended: its address was encrypted with a key "
            "that is not here. Set %s to that key, or remove the schedule and add it again.",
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
    log.warning("The schedule's webhook %s, so the run's outcome was not delivered.", problem)
