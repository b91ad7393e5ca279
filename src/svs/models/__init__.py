"""The separation networks: one contract (`base`), one file a family (`families`), the model folder."""
