"""One file per model family. Every `SeparationModel` defined in this folder is found by its `family`."""
