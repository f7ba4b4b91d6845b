"""Sparse matrices whose entries are always in the same places, so that only their values change."""

import numpy as np
from scipy import sparse

from gridmtd.arrays import Floats, Ints, Sparse


class FixedPattern:
    """The matrix in which term k adds `weights[k] * values[sources[k]]` at (rows[k], columns[k]).

    The terms are sorted into compressed rows once. Each `filled` matrix then costs one product.
    """

    def __init__(
        self, rows: Ints, columns: Ints, sources: Ints, weights: Floats, shape: tuple[int, int]
    ) -> None:
        width = max(shape[1], 1)
        places, entry = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
        self._shape, self._indices = shape, (places % width).astype(np.int32)
        self._indptr = np.searchsorted(places, width * np.arange(shape[0] + 1)).astype(np.int32)
        # The last source is summed first. Rounding settles the ties between symmetric lines in a
        # search, so another order would give other plans that are just as good.
        last = int(sources.max(initial=0))
        terms = weights, (entry, last - sources)
        self._sum_terms = sparse.csr_array(terms, (len(places), last + 1))

    def filled(self, values: Floats) -> Sparse:
        data = self._sum_terms @ np.resize(values, self._sum_terms.shape[1])[::-1]
        return sparse.csr_array((data, self._indices.copy(), self._indptr.copy()), self._shape)
