"""The couplings of `OpSum.add_pairs`, however they were given."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ..._checks import unmasked, warn
from ..._limits import TERMS
from ..sites.site import numeric_array


def pair_couplings(coupling: Any, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sites i < j and the value of each coupling."""
    if not callable(coupling) and np.shape(coupling) not in ((), (n, n)):
        raise ValueError(f"the couplings must be an ({n}, {n}) matrix, not shape {np.shape(coupling)}")
    if callable(coupling) or not np.shape(coupling):
        TERMS.require(n * (n - 1) // 2, "for couplings of short range, pass a SciPy sparse matrix or call add")
        left, right = np.triu_indices(n, 1)
        if not callable(coupling):
            return left, right, np.broadcast_to(numeric_array("every coupling", coupling), left.shape)
        values = numeric_array("every coupling", list(map(coupling, left.tolist(), right.tolist())))
        if values.shape != left.shape:
            raise ValueError("the coupling function must return one number for each pair of sites")
        return left, right, values
    if scipy.sparse.issparse(coupling):
        matrix = scipy.sparse.csr_array(coupling, copy=True)
        matrix.sum_duplicates()
        rows, columns, values = scipy.sparse.find(matrix)
    else:
        rows, columns = (matrix := np.asarray(unmasked("the matrix of couplings", coupling))).nonzero()
        values = matrix[rows, columns]
    above, below = rows < columns, rows > columns
    if below.any() and not above.any():
        raise ValueError("add_pairs reads J[i, j] for i < j, where this matrix is zero; transpose it")
    pairs = np.minimum(rows, columns).astype(np.int64) * n + np.maximum(rows, columns)
    for i, j in zip(*np.divmod(np.setdiff1d(pairs[below], pairs[above], assume_unique=True)[:1], n)):
        warn(f"add_pairs reads J[i, j] for i < j only, so J[{j}, {i}] is ignored; did you mean J[{i}, {j}]?")
    return rows[above], columns[above], numeric_array("every coupling", values[above])
