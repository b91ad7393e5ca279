"""The separation networks: one contract (`base`), one file per family (`families`), the model folder."""
