"""Every setting: its type and default (`schema`), and where its value comes from (`layers`)."""

from svs.settings.schema import Settings
from svs.settings.strict import StrictModel, validate

__all__ = ["Settings", "StrictModel", "validate"]
