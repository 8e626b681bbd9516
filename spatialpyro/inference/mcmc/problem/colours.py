"""Colours for latent values, such that two of one colour enter no row together and can be drawn at once."""

from typing import Any

import numpy as np

from spatialpyro.compiling import compiled

UNCOLOURED = 62  # for the values that find all colours taken, as most do under dense weights


def colours_of(entries: Any) -> np.ndarray:
    """For a sparse (values, n) matrix with an entry wherever a value enters a row."""
    colours = np.empty(entries.shape[0], np.int64)
    _colour(
        entries.indptr.astype(np.int64), entries.indices.astype(np.int64), np.zeros(entries.shape[1], np.int64), colours
    )
    return colours


@compiled
def _colour(offsets: np.ndarray, rows: np.ndarray, present: np.ndarray, colours: np.ndarray) -> None:
    """Each value takes the first colour that is not ``present`` in its rows, which have a bit for each."""
    for value in range(len(colours)):
        taken = 0
        for entry in range(offsets[value], offsets[value + 1]):
            taken |= present[rows[entry]]
        colour = 0
        while colour < UNCOLOURED and (taken >> colour) & 1:
            colour += 1
        colours[value] = colour
        for entry in range(offsets[value], offsets[value + 1]):
            present[rows[entry]] |= 1 << colour
