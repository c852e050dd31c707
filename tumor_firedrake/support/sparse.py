"""Sparse matrices from arrays of indices."""

import numpy as np
import scipy.sparse as sp

from .data import Array


def rows_matrix(columns: Array, values: Array, width: int) -> sp.csr_array:
    """The sparse matrix that has the given columns and values in each row."""
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    return sp.csr_array((values.ravel(), columns.flatten(), starts), shape=(len(columns), width))
