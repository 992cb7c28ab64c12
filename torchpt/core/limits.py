"""Sizes at which the engine changes its approach."""

DENSE_SIZE = 1024
"""The largest basis for which Ng x Ng matrices beat matrix-free work.

At this size a complex matrix takes 16 MB, and diagonalising it takes under a second.
"""
