"""Lanczos whose later products carry a known error."""

import numpy as np
import pytest

from tnflow.engine import current_engine
from tnflow.solvers.krylov import lowest_eigenpair

SIZE, ERROR = 120, 1e-6


def solve(levels, off_by, residual, most, seed=0, avoided=0):
    """From near the lowest level that is not avoided. Returns the pair, its true energy and residual, and the calls."""
    rng, engine, calls = np.random.default_rng(seed), current_engine(), []
    basis = np.linalg.qr(rng.normal(size=(SIZE, SIZE)) + 1j * rng.normal(size=(SIZE, SIZE)))[0]
    matrix, noise = (basis * levels) @ basis.conj().T, rng.normal(size=(SIZE, SIZE))
    start = basis[:, avoided] + basis[:, avoided:] @ rng.normal(size=SIZE - avoided) * off_by / SIZE**0.5

    def product(name, operator):
        return lambda vector: calls.append(name) or engine.upload(operator @ engine.download(vector))

    rough = product("rough", matrix + ERROR * noise / np.linalg.norm(noise, 2)), ERROR
    start, *avoid = (engine.upload(v / np.linalg.norm(v)) for v in (start, *basis.T[:avoided]))
    pair = lowest_eigenpair(product("exact", matrix), start, engine, residual, most, avoid, lambda: rough)
    vector = engine.download(pair.vector)
    image = matrix @ vector
    return pair, np.vdot(vector, image).real, np.linalg.norm(image - pair.value * vector), calls


@pytest.mark.parametrize("avoided", [0, 2])
@pytest.mark.parametrize("residual", [1e-4, 1e-7, 1e-12])
def test_the_residual_is_met_even_below_the_error(engine, residual, avoided):
    levels = np.concatenate([[-3.0, -2.0, -1.0], np.linspace(0, 3, SIZE - 3)])
    pair, energy, left, calls = solve(levels, 1e-2, residual, 200, avoided=avoided)
    assert left <= 1.01 * residual and abs(energy - levels[avoided]) < 2 * residual**2 + 1e-14
    assert abs(pair.value - energy) < 1e-4 * ERROR  # second order in the change of the vector
    assert calls[:2] == ["exact", "rough"] and (calls.count("exact") == 1) == (residual > 1e-2 * ERROR)


@pytest.mark.parametrize("seed", range(3))
def test_levels_closer_than_the_error_are_solved_exactly(engine, seed):
    levels = 1 + ERROR * np.append(0, np.linspace(1, 2, SIZE - 1))
    pair, energy, _, calls = solve(levels, 0.5, 0.0, 8, seed)
    assert calls.count("exact") > pair.products == 8
    assert abs(energy - 1) < 1e-6 * ERROR and abs(pair.value - energy) < 1e-14


def test_a_start_that_is_good_enough_prepares_nothing(engine):
    start = current_engine().upload(np.array([1.0, 0.0]))
    assert lowest_eigenpair(lambda v: 2 * v, start, current_engine(), 1e-8, 5, rough=lambda: 1 / 0).products == 1
