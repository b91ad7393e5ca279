"""From a source of stems to a versioned corpus, and from the corpus to training chunks."""
