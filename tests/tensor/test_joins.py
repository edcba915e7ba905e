import numpy as np
import pytest

from tnflow.engine import current_engine
from tnflow.tensor.cells import cells_of, has_cells, same_cells
from tnflow.tensor.joins import joined
from tnflow.tensor.legs import Leg
from tnflow.tensor.tensor import Tensor


def random_tensor(rng, legs, is_complex):
    shape = [leg.dim for leg in legs]
    array = rng.normal(size=shape) + 1j * rng.normal(size=shape) if is_complex else rng.normal(size=shape)
    return Tensor.from_dense(array, legs, int(rng.integers(1, len(legs))), current_engine())


def random_legs(rng, moduli):
    """Three bonds that lack some sectors, and a site whose charges recur and hold several states."""

    def charges(count):
        return [tuple(int(rng.integers(n or 3)) for n in moduli) for _ in range(count)]

    neutral = (0,) * len(moduli)
    bonds = [Leg.of_sizes({q: int(rng.integers(1, 5)) for q in [neutral, *charges(4)]}, moduli) for _ in range(3)]
    return bonds, Leg.of([neutral, neutral, *charges(2)], moduli)


@pytest.mark.parametrize("moduli", [(0,), (3,), (0, 2)])
@pytest.mark.parametrize("sites", [(1, 1), (0, 1), (1, 0)])
def test_joined_neighbours_are_the_dense_product(engine, moduli, sites):
    rng = np.random.default_rng(0)
    for trial in range(8):
        (a, b, c), site = random_legs(rng, moduli)
        left = random_tensor(rng, (a, *[site] * sites[0], b.dual), trial % 2)
        right = random_tensor(rng, (b, *[site] * sites[1], c.dual), trial % 3)
        found = joined(left, right, 1 + trial % (1 + sum(sites)))
        np.testing.assert_allclose(found.to_dense(), np.tensordot(left.to_dense(), right.to_dense(), 1), atol=1e-13)


@pytest.mark.parametrize("moduli", [(0,), (3,), (0, 2)])
def test_another_split_holds_the_same_tensor(engine, moduli):
    rng = np.random.default_rng(1)
    for _ in range(8):
        (a, b, _), site = random_legs(rng, moduli)
        tensor = random_tensor(rng, (a, site, b.dual), True)
        old, new = tensor.layout, tensor.layout.permuted((0, 1, 2), 3 - tensor.layout.split)
        assert has_cells(old) and cells_of(old).count == cells_of(new).count
        moved = tensor.engine.bind_copy(same_cells(old, new), old.size)(tensor.data)
        np.testing.assert_array_equal(Tensor(moved, new, tensor.engine).to_dense(), tensor.to_dense())
        np.testing.assert_array_equal(tensor.with_split(new.split).to_dense(), tensor.to_dense())
