"""A plug-in for svs, with one class of each kind. docs/guides/plugins.md explains them."""
