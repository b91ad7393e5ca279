"""Encrypting a secret for the database, with a key that is in neither the database nor the workspace."""

import base64
import hashlib
import os
import secrets
from contextlib import suppress
from pathlib import Path

import sqlalchemy as sa
from cryptography.fernet import Fernet, InvalidToken
from filelock import FileLock

from svs.errors import SettingsError
from svs.storage.files import atomic_file

PREFIX = "encrypted-1:"  # then a salt, a colon and a Fernet token
KEY_VARIABLE = "SVS_WEBHOOK_KEY"


def is_encrypted(stored: str) -> bool:
    return stored.startswith(PREFIX)


def encrypt(text: str) -> str:
    """With a key that other machines share if there is one, or else with this user's own."""
    key = next(iter(shared_keys()), None) or _own_key()
    salt = secrets.token_hex(16)
    return f"{PREFIX}{salt}:{_cipher(key, salt).encrypt(text.encode()).decode()}"


def decrypt(stored: str) -> str | None:
    """None if no key at hand fits. Text that was stored unencrypted is returned as it is."""
    if not is_encrypted(stored):
        return stored
    salt, _, token = stored.removeprefix(PREFIX).partition(":")
    keys = shared_keys()
    with suppress(OSError):
        keys.append(_key_file().read_text().strip())
    for key in keys:
        with suppress(InvalidToken):
            return _cipher(key, salt).decrypt(token).decode()
    return None


def shared_keys() -> list[str]:
    """The best first. Every pod has the database's password already, and no dump of the database holds it."""
    url = os.environ.get("SVS_DATABASE_URL")
    return [
        key for key in (os.environ.get(KEY_VARIABLE, "").strip(), url and sa.make_url(url).password) if key
    ]


def _key_file() -> Path:
    return Path(os.environ.get("XDG_CONFIG_HOME") or "~/.config").expanduser() / "svs" / "webhook.key"


def _own_key() -> str:
    path = _key_file()
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                with atomic_file(path) as draft:
                    draft.touch(mode=0o600)
                    draft.write_text(secrets.token_urlsafe(32))
        return path.read_text().strip()
    except OSError as error:
        raise SettingsError.at(
            "webhook",
            f"its key cannot be kept in {path} ({error.strerror}). Set {KEY_VARIABLE} to a long random text.",
        ) from error


def _cipher(key: str, salt: str) -> Fernet:
    """A key may be a password, so scrypt makes each guess at it slow."""
    derived = hashlib.scrypt(os.fsencode(key), salt=salt.encode(), n=2**15, r=8, p=1, maxmem=2**26, dklen=32)
    return Fernet(base64.urlsafe_b64encode(derived))
