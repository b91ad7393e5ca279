"""The one registry, through which our own families, blocks, losses and metrics are found, and users' too."""

from svs.plugins.entry import Entry, Extra, PluginRecord, records_of
from svs.plugins.kind import Kind, Plugin, PluginConfig, entry_of

__all__ = ["Entry", "Extra", "Kind", "Plugin", "PluginConfig", "PluginRecord", "entry_of", "records_of"]
