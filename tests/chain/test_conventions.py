"""One test for each row of the manual's table of conventions."""

import pickle

import numpy as np
import pytest
from dense_chains import close
from exact import evolved, heisenberg_terms, matrix_of, mpo_of

import tnflow as tn

pytestmark = pytest.mark.usefixtures("engine")


@pytest.fixture
def sites(charged):
    return tn.spin_half(3, "Sz" if charged else None)


def test_sites_and_bonds_count_from_zero(sites):
    psi = tn.product_state(sites, ["down", "up", "up"]) + tn.product_state(sites, ["up", "down", "up"])
    close(psi.expect("Z"), [0, 0, 1])
    assert [len(psi.schmidt_values(bond)) for bond in (0, 1)] == psi.bond_dims == [2, 1]


def test_basis_index_zero_is_up_or_empty():
    chain = tn.spin_half(1) + tn.spin(1, 1) + tn.bosons(1, 3) + tn.fermions(1) + tn.electrons(1)
    psi = tn.product_state(chain, 0)
    close(psi.expect("Sz", [0, 1]), [0.5, 1])
    close(psi.expect("N", [2, 3, 4]), [0, 0, 0])
    close(psi.overlap(tn.product_state(chain, ["up"] * 2 + ["empty"] * 3)), 1.0)


def test_dense_order_has_site_zero_slowest(sites):
    close(tn.product_state(sites, ["down", "up", "up"]).to_dense(), np.eye(8)[4])
    close(mpo_of(sites, [(1, "Z", 0)]).to_dense(), np.kron(np.diag([1, -1]), np.eye(4)))


def test_charges_are_in_physical_units():
    assert tn.product_state(tn.electrons(2, ("N", "Sz")), ["up", "double"]).sector == {"N": 3, "Sz": 0.5}
    assert tn.product_state(tn.spin_half(3, "parity"), ["up", "down", "up"]).sector == {"parity": 1}


def test_the_string_runs_over_the_sites_to_the_left(charged):
    psi = tn.product_state(tn.fermions(2, "N" if charged else None), "occupied")
    close(psi.apply("C", 0).to_dense(), [0, 1, 0, 0])
    close(psi.apply("C", 1).to_dense(), [0, 0, -1, 0])
    close(tn.product_state(tn.electrons(1), "empty").apply("Cdagdn", 0).apply("Cdagup", 0).to_dense(), [0, 0, 0, 1])


@pytest.mark.parametrize("imaginary, factor", [(False, -1j), (True, -1)])
@pytest.mark.parametrize("times", [[2.0, 2.13, 2.3], [1.0, 0.8]], ids=["forwards", "backwards"])
def test_the_sign_phase_and_origin_of_time(sites, imaginary, factor, times):
    terms = [*heisenberg_terms(3), (0.7,)]
    psi = tn.random_state(sites, seed=0)
    run = tn.evolve(mpo_of(sites, terms), psi, times, tn.TDVP(dt=0.1), imaginary=imaginary)
    close(run.state.to_dense(), evolved(matrix_of(3, terms), psi.to_dense(), factor * (times[-1] - times[0])), 1e-8)


def test_dt_is_an_upper_bound(sites):
    H, psi = mpo_of(sites, heisenberg_terms(3)), tn.product_state(sites, ["up", "down", "up"])
    long, shortened, halved = (tn.evolve(H, psi, [0, 1], tn.TEBD(dt=dt)).state.to_dense() for dt in (0.7, 0.5, 0.25))
    close(long, shortened)
    assert np.abs(long - halved).max() > 1e-4


def test_discarded_weight_is_relative_and_squared_and_entropy_uses_ln(sites):
    psi = tn.MPS.from_dense(sites[:2], 50 * np.sqrt([0, 0.99, 0.01, 0]))
    assert psi.compress(discarded_weight=0.0101).bond_dims == [1]
    assert psi.compress(discarded_weight=0.0099).bond_dims == [2]
    close(psi.entropy(), [-0.99 * np.log(0.99) - 0.01 * np.log(0.01)])


def test_there_is_no_hidden_bond_cap():
    psi = tn.MPS.from_dense(tn.spin_half(14), np.random.default_rng(0).normal(size=2**14))
    assert max(psi.compress().bond_dims) == 128
    assert tn.TDVP(dt=0.1).max_bond is tn.DMRG().max_bond is tn.TEBD(dt=0.1).max_bond is None


def test_the_order_of_legs(engine):
    chain = tn.spin_half(1) + tn.bosons(1, 2)
    psi, operator = tn.random_state(chain, seed=0).normalized(), mpo_of(chain, [(1, "Sp", 0, "B", 1), (2,)])
    assert all(type(t).__module__.startswith(engine.partition(":")[0]) for t in psi.tensors + operator.tensors)
    close(np.einsum("asb,btc->st", *map(np.asarray, psi.tensors)).ravel(), psi.to_dense())
    matrix = np.einsum("aijb,bklc->ikjl", *map(np.asarray, operator.tensors)).reshape(6, 6)
    close(matrix, np.kron([[0, 1], [0, 0]], np.diag([1, 2**0.5], 1)) + 2 * np.eye(6))


def test_the_norm_lives_in_log_norm(sites):
    psi = 3 * tn.product_state(sites, "up")
    close(psi.log_norm, np.log(3))
    close(psi.to_dense(), 3 * np.eye(8)[0])
    close(psi.overlap(1j * psi), 9j)
    close(psi.expect("Z"), np.ones(3))
    close(psi.expect(mpo_of(sites, [(1, "Z", 0)])), 1.0)


def test_nothing_changes_its_arguments(sites):
    vector, matrix, couplings = np.array([0, 1, 2j, 0, 3, 0, 0, 0]), np.diag([2.0, 1.0]), np.ones((3, 3))
    h = tn.OpSum(sites)
    h.add_pairs(couplings, matrix, matrix)
    for term in heisenberg_terms(3):
        h.add(*term)
    psi, H = tn.MPS.from_dense(sites, vector), h.to_mpo()
    arguments = pickle.dumps((vector, matrix, couplings))
    before = psi.to_dense(), H.to_dense()
    psi.apply(matrix, 1), psi.apply(H), psi.compress(max_bond=1), psi.canonical(2), psi + psi, H + H, 2 * H
    psi.sample(3), psi.correlation(matrix, "Z"), psi.density_matrix([0, 2])
    tn.ground_state(H, tn.DMRG(), initial=psi)
    tn.evolve(H, psi, [0, 0.1], tn.TDVP(dt=0.1))
    assert pickle.dumps((vector, matrix, couplings)) == arguments
    # Nor does anything go on sharing memory with the user.
    returned = [psi.to_dense(), H.to_dense(), psi.schmidt_values(0), psi.expect("Z"), sites[0].operator("Z")]
    for array in [vector, matrix, couplings, *returned, *([] if psi.sector else psi.tensors + H.tensors)]:
        array[...] = 7
    np.testing.assert_array_equal(psi.to_dense(), before[0])
    np.testing.assert_array_equal(H.to_dense(), before[1])
    np.testing.assert_array_equal(h.to_mpo().to_dense(), before[1])
    close(psi.expect("Z"), np.array([-4, 6, 12]) / 14)
    close(psi.schmidt_values(0), np.sqrt([9 / 14, 5 / 14]))


def test_measured_values_are_numpy_or_python(sites):
    psi, H = tn.random_state(sites, seed=0, dtype=complex), mpo_of(sites, heisenberg_terms(3))
    for array in (psi.expect("Z"), psi.correlation("X", "X"), psi.entropy(), psi.schmidt_values(0)):
        assert (type(array), array.dtype) == (np.ndarray, np.float64)
    assert {type(x) for x in (psi.expect(H), psi.expect("Z", 1), psi.expect_product("Y", 0, "Y", 2))} == {float}
    assert {type(x) for x in (psi.overlap(1j * psi), psi.expect(1j * H), psi.expect_product("Sp", 0, "Sm", 1))} == {
        complex
    }


@pytest.mark.parametrize("precision, real, full", [("double", "f8", "c16"), ("single", "f4", "c8")])
def test_real_problems_stay_real(engine, sites, precision, real, full):
    with tn.use_backend(engine, precision):
        H, psi = mpo_of(sites, heisenberg_terms(3)), tn.product_state(sites, ["up", "down", "up"])
    cooled, moved = (tn.evolve(H, psi, [0, 0.1], tn.TDVP(dt=0.1), imaginary=flag).state for flag in (True, False))
    for value in (H, psi.apply(H), psi + psi, cooled, tn.ground_state(H, tn.DMRG(), initial=psi).state):
        assert value.to_dense().dtype == real
    for value in (moved, 1j * psi, psi.apply("Y", 0) if not psi.sector else psi.apply(np.diag([1j, 1]), 0)):
        assert value.to_dense().dtype == full
