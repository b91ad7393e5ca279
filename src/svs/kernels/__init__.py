"""Layers with kernels of their own in C, for processors whose widest vectors are AVX2's."""
