"""Loading the NumPy engine's compiled loops before the clock starts, as any other import is."""

import numpy as np

from tnflow.engine import current_engine


def load_compiled_loops() -> None:
    """The first call after an installation also compiles them. The last release has none."""
    engine = current_engine()
    if hasattr(engine, "compiles") and engine.compiles():
        from tnflow.engine.tables import Boxes, Products

        nothing = np.zeros((0, 4), np.int64)
        for data in (np.zeros(0, dtype) for dtype in "dDfF"):
            engine.bind_products(Products(nothing, nothing, data))(data, data, data, data)
            engine.bind_copy(Boxes(*[nothing.T.copy()] * 3), 0)(data)
