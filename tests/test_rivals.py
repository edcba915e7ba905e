"""The benchmarks' Euler integrator is a fair rival, and their references and ratios are right."""

import numpy as np
import pytest
from exact import evolved, long_range_xy_terms, matrix_of
from problems import slope

from benchmarks import euler, precision_problems, rows_precision


@pytest.mark.parametrize("bond", [8, 3])
def test_euler_moves_along_the_projected_schroedinger_equation(bond):
    rng, H = np.random.default_rng(0), matrix_of(6, long_range_xy_terms(6, 1.5))
    tensors = euler.truncated(rng.normal(size=64) + 1j * rng.normal(size=64), bond)
    psi = euler.dense(tensors) / np.linalg.norm(euler.dense(tensors))
    variations = [
        euler.dense([*tensors[:n], unit.reshape(a.shape), *tensors[n + 1 :]])
        for n, a in enumerate(tensors)
        for unit in np.eye(a.size)
    ]
    tangent = np.transpose(variations)
    velocity = tangent @ np.linalg.lstsq(tangent, -1j * (H @ psi), rcond=1e-10)[0]
    assert euler.distance(euler.dense(euler.euler_step(tensors, H, 1e-6)), psi + 1e-6 * velocity) < 1e-9


def test_euler_converges_to_the_dense_evolution():
    rng, H = np.random.default_rng(0), matrix_of(4, long_range_xy_terms(4, 1.5))
    psi, errors = rng.normal(size=16) + 1j * rng.normal(size=16), []
    for steps in 50, 100:
        tensors = euler.truncated(psi, 4)
        for _ in range(steps):
            tensors = euler.euler_step(tensors, H, 0.1 / steps)
        errors.append(euler.distance(euler.dense(tensors), evolved(H, psi, -0.1j)))
    assert slope([2, 1], errors) == pytest.approx(1, abs=0.05) and errors[1] < 1e-3


@pytest.mark.parametrize("field", [0.0, 0.7])
def test_exact_references(field, monkeypatch, tmp_path):
    hopping, couplings = np.triu(np.random.default_rng(0).normal(size=(2, 4, 4)), 1)
    problem = precision_problems.Problem("", "Sz", (0.5, -0.5), hopping, couplings, field, (0, 1, 1, 1), 0.8)
    monkeypatch.setitem(precision_problems.PROBLEMS, "small", problem)
    monkeypatch.setattr(precision_problems, "CACHE", tmp_path)
    kinds = (hopping, "Sp", "Sm"), (hopping, "Sm", "Sp"), (couplings, "Sz", "Sz")
    terms = [(J[i, j], a, i, b, j) for J, a, b in kinds for i, j in np.argwhere(J)]
    psi = evolved(matrix_of(4, terms + [(field, "X", i) for i in range(4)]), np.eye(16)[0b0111], -0.8j)
    values = [np.vdot(psi, matrix_of(4, [(1, "Sz", i)]) @ psi) for i in range(4)]
    assert precision_problems.exact_state("small") == pytest.approx(psi)
    assert precision_problems.exact_values("small") == pytest.approx(values)


def test_ratios_take_the_fastest_run_that_reaches_the_error():
    def runs(*points):
        return [{"curve": "some TDVP", "seconds": seconds, "error": error} for seconds, error in points]

    ours, theirs = runs((1, 2e-3), (4, 1e-6), (2, 9e-4)), runs((60, 1e-4), (1, 1e-2), (10, 1e-3), (90, 1e-1))
    found = [rows_precision.ratio("xy", error, "", ours, theirs) for error in (1e-3, 1e-5, 1e-7)]
    assert [(figure.value, figure.unit) for figure in found[:2]] == [(5, "x"), (15, "x or more")]
    assert [figure.verdict for figure in found] == ["MISSED", "MISSED", "INVALID"]
