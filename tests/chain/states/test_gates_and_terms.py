"""Gates, sums of terms and the other measurements of a state, against dense vectors."""

import itertools
import math
import pickle

import numpy as np
import pytest
import scipy.linalg
from dense_chains import DenseChain, close
from exact import heisenberg_terms, mean, mpo_of, sum_of

import tnflow as tn
from tnflow.chain.states import canonical, readout
from tnflow.chain.states.mps import engine_of
from tnflow.chain.states.starts import infinite_temperature
from tnflow.tensor.graph import Graph


@pytest.fixture(params=["mixed", "mixed-parity", "mixed-custom"])
def case(request, engine, charged):
    chain, generator = DenseChain(request.param, charged), np.random.default_rng(3)
    vector = chain.random_vector(generator)
    return chain, tn.MPS.from_dense(chain.sites, vector).canonical(chain.n // 2), vector, generator


def on_sites(chain, generator, sites, neutral):
    """A sum of products on these sites with one change of charge and parity: its small matrix, and its whole one."""
    small = DenseChain(("half",), False)
    small.kinds, small.dims, small.signs = ([x[i] for i in sites] for x in (chain.kinds, chain.dims, chain.signs))
    small.n, groups = len(sites), {}
    for _ in range(60):
        factors = small.random_factors(generator, generator.integers(1, 5))
        whole = chain.operator(*(x if isinstance(x, str) else sites[x] for x in factors))
        if whole.any() and not chain.mixes_sectors(whole):
            row, column = np.argwhere(whole)[0]
            odd = sum(name.startswith("C") for name in factors[::2]) % 2
            change, c = (odd, *(t[row] - t[column] for t in chain.totals.values())), complex(*generator.normal(size=2))
            if any(change) != neutral:
                groups.setdefault(change, []).append((c * small.operator(*factors), c * whole))
    terms = max(groups.values(), key=len, default=[])
    return [sum(parts) for parts in zip(*terms)]


@pytest.mark.parametrize("neutral", [True, False])
def test_matrices_on_several_sites(case, neutral):
    chain, psi, vector, generator = case
    last = chain.n - 1
    for sites in [(0, 1), (last, last - 1), (last, 0), (2, 0, 1), (1, last)]:
        for small, whole in [found] if (found := on_sites(chain, generator, sites, neutral)) else []:
            result = psi.apply(small, sites)
            close(result.to_dense(), whole @ vector)
            close(psi.expect(small, [sites, sites]), [mean(whole, vector)] * 2)
            assert psi.expect(small + small.conj().T, [sites]).dtype == float
            if (whole @ vector).any():  # a wrong gauge would show in what is measured next
                matrix = chain.operator(name := list(chain.kinds[0].operators)[-1], 0)
                close(result.expect(name, 0), mean(matrix, whole @ vector))
                close(result.normalized().overlap(result.normalized()), 1.0)


def test_sums_of_terms(case):
    chain, psi, vector, generator = case
    terms, other = chain.random_terms(generator, 8), chain.random_vector(generator)
    matrix, total, phi = chain.matrix(terms), sum_of(chain.sites, terms), tn.MPS.from_dense(chain.sites, other)
    close(psi.expect(total), mean(matrix, vector))
    singles = [sum_of(chain.sites, [term]) for term in terms]
    expected = [mean(chain.matrix([term]), vector) for term in terms]
    close(psi.expect([*singles, total.to_mpo()]), [*expected, sum(expected)])
    close(psi.apply(total).to_dense(), matrix @ vector)
    close(phi.overlap(psi, total), np.vdot(other, matrix @ vector))
    close(np.exp(phi.log_overlap(psi, total.to_mpo())), np.vdot(other, matrix @ vector))
    close(psi.variance(total), mean(matrix.conj().T @ matrix, vector).real - abs(mean(matrix, vector)) ** 2)


def test_a_sum_is_real_just_when_it_is_hermitian(engine, charged):
    chain = DenseChain("fermions", charged)
    psi = tn.random_state(chain.sites, seed=0, dtype=complex)
    for j, flaw in itertools.product([1, 4], [0, 1e-9]):
        terms = [(1j, "Cdag", 0, "C", j), (-1j - flaw, "Cdag", j, "C", 0)]
        value = psi.expect(sum_of(chain.sites, terms))
        assert type(value) is (complex if flaw else float)
        close(value, mean(chain.matrix(terms), psi.to_dense()))


@pytest.mark.parametrize("pairs", [["Z"], ["X"]])
def test_all_pairs_also_if_they_mix_sectors(pairs):
    psi, total = tn.random_state(sites := tn.spin_half(16, "Sz"), seed=0), tn.OpSum(sites)
    total.add_pairs(1.0, *pairs * 2)
    close(psi.expect(total), np.triu(psi.correlation(*pairs * 2), 1).sum())


def test_operators_that_change_a_charge_or_the_parity(engine, charged):
    chain, generator = DenseChain("electrons", charged), np.random.default_rng(0)
    vector, terms = chain.random_vector(generator), [(0.5 + 1j * j, "Cdagdn", j) for j in range(3)]
    psi, matrix = tn.MPS.from_dense(chain.sites, vector), chain.matrix(terms)
    for op in (sum_of(chain.sites, terms), mpo_of(chain.sites, terms)):
        close((result := psi.apply(op)).to_dense(), matrix @ vector)
        close(psi.expect(op), mean(matrix, vector))
        close(result.overlap(psi, op), np.linalg.norm(matrix @ vector) ** 2)
        close(psi.overlap(psi, op), np.vdot(vector, matrix @ vector))
        close(psi.variance(op), mean(matrix.conj().T @ matrix, vector).real - abs(mean(matrix, vector)) ** 2)


@pytest.mark.parametrize(
    ("name", "a", "string", "b"),
    [
        ("spin-half", "Sp", "Z", "Sm"),
        ("spin-parity", "Z", "X", "Y"),
        ("fermions", "Cdag", "N", "C"),
        ("fermion-parity", "C", "Cdag", "N"),
        ("custom-z3", "Shift", "Phase", "Back"),
    ],
)
def test_string_correlations(engine, charged, name, a, string, b):
    chain = DenseChain(name, charged)
    vector, sites = chain.random_vector(np.random.default_rng(0)), [chain.n - 1, 0, 2, 1]

    def expected(i, j):
        between = [x for r in range(i, j, 1 if j > i else -1)[1:] for x in (string, r)]
        return mean(chain.operator(a, i, *between, b, j), vector)

    found = tn.MPS.from_dense(chain.sites, vector).correlation(a, b, sites, string=string)
    close(found, [[expected(i, j) for j in sites] for i in sites])


def test_entropies_and_spectra_by_sector(case):
    chain, psi, vector, _ = case
    matrix = vector.reshape(math.prod(chain.dims[:2]), -1) / np.linalg.norm(vector)
    weights = scipy.linalg.svdvals(matrix) ** 2
    weights = weights[weights > 1e-20]
    for order in (0, 0.5, 0.8, 2, 30):
        close(psi.entropy(order)[1], np.log(np.sum(weights**order)) / (1 - order))
    close(psi.entropy(order=1 + 1e-13), psi.entropy())
    close(psi.entropy(np.inf)[1], -np.log(weights[0]))
    close(psi.entropy(1e12), psi.entropy(np.inf))
    totals = [
        np.add.outer(*(kind.charges.get(key, [0] * d) for kind, d in zip(chain.kinds[:2], chain.dims))).ravel()
        for key in psi.sector
    ]
    totals = [q % {"parity": 2, "clock": 3}[k] if k in ("parity", "clock") else q for k, q in zip(psi.sector, totals)]
    found = psi.schmidt_values(1, by_sector=True)
    assert sum(map(len, found.values())) == len(weights)
    for key, values in found.items():
        rows = [all(q[row] == value for q, value in zip(totals, key, strict=True)) for row in range(len(matrix))]
        close(values, scipy.linalg.svdvals(matrix[rows])[: len(values)])


def brick_wall(n, layers):
    exchange = np.eye(4)[[0, 2, 1, 3]]
    bonds = [(i, i + 1) for layer in range(layers) for i in range(layer % 2, n - 1, 2)]
    return [(scipy.linalg.expm(-1j * (0.6 + 0.01 * k) * exchange), bond) for k, bond in enumerate(bonds)]


def test_a_circuit_reports_its_cuts(engine, charged):
    exact = cut = tn.product_state(tn.spin_half(10, "Sz" if charged else None), [0, 1] * 5)
    vector, gates = exact.to_dense(), brick_wall(10, 5)
    for gate, (i, j) in gates:
        exact, vector = exact.apply(gate, (i, j)), (gate @ vector.reshape(2**i, 4, -1)).ravel()
    close(exact.to_dense(), vector)
    assert exact.discarded_weight < 1e-25
    with pytest.warns(tn.AccuracyWarning, match="apply has cut .*max_bond"):
        for gate, sites in gates:
            cut = cut.apply(gate, sites, max_bond=6)
    assert max(cut.bond_dims) == 6
    close(np.linalg.norm(cut.to_dense()), 1.0)
    close(cut.expect("Z", 9), np.abs(cut.to_dense()) ** 2 @ np.tile([1, -1], 512))
    assert cut.discarded_weight == pytest.approx(1 - abs(np.vdot(cut.to_dense(), vector)) ** 2, rel=0.3)
    for same in (2j * cut, cut.canonical(4), cut + cut, cut.without_charges(), pickle.loads(pickle.dumps(cut))):
        close(same.discarded_weight, cut.discarded_weight)
    with pytest.warns(tn.AccuracyWarning):
        far = exact.apply(gates[0][0], (7, 2), max_bond=8)
    assert max(far.bond_dims[2:7]) == 8
    lost = 1 - abs(far.overlap(exact.apply(gates[0][0], (7, 2)))) ** 2
    assert far.discarded_weight == pytest.approx(lost, rel=0.3)


@pytest.mark.parametrize("weight", [0, 1e-12])
def test_gates_in_any_order_leave_the_centre_alone(device, charged, weight, monkeypatch):
    chain, generator = DenseChain(("fermion",) * 9, charged), np.random.default_rng(0)
    psi = tn.random_state(chain.sites, 3, seed=0).canonical(4)
    vector, moves, shift = psi.to_dense(), [], canonical.shift
    monkeypatch.setattr(canonical, "shift", lambda *arguments: moves.append(1) or shift(*arguments))
    for i in generator.integers(8, size=60).tolist():
        hop = np.zeros((4, 4), complex)
        hop[1:3, 1:3] = generator.normal(size=(2, 2)) + 1j * generator.normal(size=(2, 2))
        gate, phase = 1.1 * scipy.linalg.expm(hop - hop.conj().T), np.diag([1, 1j])
        psi = psi.apply(gate, (i, i + 1), discarded_weight=weight).apply(phase, i)
        vector = (np.kron(phase, np.eye(2)) @ gate @ vector.reshape(2**i, 4, -1)).ravel()
    assert len(moves) < 3 * chain.n
    tolerance = 1e3 * device.eps + 3 * psi.discarded_weight**0.5
    close(pickle.loads(pickle.dumps(psi)).to_dense(), vector, tolerance)
    close(psi.expect("N"), [mean(chain.operator("N", i), vector).real for i in range(9)], tolerance)
    close(psi.apply("C", 3).to_dense(), chain.operator("C", 3) @ vector, tolerance)


def test_a_rule_on_one_site_still_compresses_the_whole_state():
    psi = tn.random_state(tn.spin_half(8), 4, seed=0) + 1e-3 * tn.random_state(tn.spin_half(8), 4, seed=1)
    assert max(psi.bond_dims) == 8 and max(psi.apply("X", 0, discarded_weight=1e-4).bond_dims) == 4


def test_circuits_and_profiles_take_contractions_in_proportion_to_the_length(monkeypatch):
    calls, run = [], Graph.__call__
    monkeypatch.setattr(Graph, "__call__", lambda *arguments: calls.append(1) or run(*arguments))

    def count(n):
        psi, start = tn.random_state(tn.fermions(n, "N"), 2, seed=0), len(calls)
        for gate, (i, j) in brick_wall(n, 2):
            psi = psi.apply(gate, (i, j), discarded_weight=1e-9).apply(np.diag([1, 1j]), i, discarded_weight=1e-9)
        for i in range(n - 3):
            psi.expect_product("Cdag", i, "C", i + 2), psi.density_matrix([i, i + 1])
        psi.expect([sum_of(psi.sites, [(1, "Cdag", i, "C", i + 3)]) for i in range(n - 3)])
        return len(calls) - start

    assert count(80) < 4.8 * count(20)


def test_a_zero_state_takes_part_in_sums(engine, charged, tmp_path):
    chain, f = DenseChain(("fermion",) * 4, charged), [0.3, 2.0, 0.0, 1j]
    for labels in ([0, 1, 0, 1], [1, 0, 0, 0]):
        psi = tn.product_state(chain.sites, labels)
        total = sum(f[j] * psi.apply("Cdag", j) for j in range(4))
        close(total.to_dense(), chain.matrix([(f[j], "Cdag", j) for j in range(4)]) @ psi.to_dense())
    H = mpo_of(chain.sites, [(1, "N", 1)])
    for zero in (psi.apply("C", 1), 0 * psi, psi.apply(H), psi - psi, psi.apply(np.zeros((4, 4)), (0, 2))):
        same = pickle.loads(pickle.dumps((-zero / 2).apply("Cdag", 2).apply(H).compress(1).to(engine) + zero))
        assert same.log_norm == -math.inf and "-inf" in repr(same) and not same.to_dense().any()
        assert psi.overlap(zero) == 0 and zero.log_overlap(psi).real == -math.inf
        close((zero - psi).to_dense(), -psi.to_dense())
    for call in (
        zero.normalized,
        zero.entropy,
        lambda: zero.tensors,
        lambda: zero.expect(H),
        lambda: zero.variance(H),
        lambda: zero.sample(1),
        lambda: zero.correlation("N", "N"),
        lambda: zero.density_matrix(0),
        lambda: tn.evolve(H, zero, [0, 1], tn.TDVP(0.1)),
        lambda: tn.ground_state(H, tn.DMRG(4), initial=zero),
        lambda: tn.dynamic_correlation(H, zero, "N", "N", 0, [0, 1], tn.TDVP(0.1)),
        lambda: tn.save(tmp_path / "zero.h5", zero),
    ):
        with pytest.raises(ValueError, match="state is zero"):
            call()


def test_an_overlap_too_small_for_a_float(engine):
    up, tilted = (tn.product_state(tn.spin_half(100), [label] * 100) for label in ([1, 0], [1e-4, 1]))
    close(up.log_overlap(1j * tilted), 100 * math.log(1e-4 / math.hypot(1, 1e-4)) + 0.5j * math.pi)
    with pytest.warns(tn.AccuracyWarning, match="underflows; use log_overlap"):
        assert up.overlap(tilted) == 0
    assert up.overlap(up.apply("X", 3)) == 0  # an exact zero is no underflow


def test_shots_do_not_depend_on_the_batch(engine, charged, monkeypatch):
    psi = tn.random_state(tn.spin_half(6, "Sz" if charged else None), seed=0, dtype=complex)
    whole = psi.sample(50, seed=1)
    monkeypatch.setattr(readout, "BATCH_ENTRIES", 100)
    np.testing.assert_array_equal(psi.sample(50, seed=1), whole)


def test_no_site_tensor_leaves_the_device(charged, monkeypatch):
    """On NumPy, whose factorisations download nothing of their own."""
    psi, phi = (tn.random_state(tn.spin_half(14, "Sz" if charged else None), 40, seed=k).to("numpy") for k in (0, 1))
    sizes, download = [], engine_of(psi).download
    monkeypatch.setattr(type(engine_of(psi)), "download", lambda _, x: sizes.append(math.prod(x.shape)) or download(x))
    psi.sample(20), psi.density_matrix([5, 8]), psi + phi
    assert 0 < max(sizes) <= 4 * 40  # a spectrum


def test_observing_sums(engine):
    sites, terms = tn.spin_half(4, "Sz"), heisenberg_terms(4)
    bonds, psi = [sum_of(sites, [term]) for term in terms], tn.product_state(sites, [0, 1, 0, 1])
    observe = {"terms": bonds, "all": sum_of(sites, terms)}
    run = tn.evolve(mpo_of(sites, terms), psi, [0, 0.3], tn.TDVP(0.1), observe=observe)
    dense = DenseChain(("half",) * 4, True)
    close(run.values["terms"][1], [mean(dense.matrix([term]), run.state.to_dense()) for term in terms])
    close(run.values["all"], [-0.75, -0.75], 1e-8)


@pytest.mark.parametrize("sector", [{"N": 2}, {"N": 3, "Sz": 0.5}, {"Sz": 0}])
@pytest.mark.parametrize("method", [tn.TDVP(0.05, order=4), tn.TEBD(0.05, order=4)], ids=["TDVP", "TEBD"])
def test_infinite_temperature_in_a_sector(engine, sector, method):
    chain = DenseChain(("electron", "fermion", "electron"), True)
    hops = [("Cdagup", 0, "Cdn", 0, "Cdagdn", 0, "Cup", 0), ("N", 0, "N", 1), ("N", 1, "Sz", 2), ("N", 2)]
    terms = [(c, *hop) for c, hop in zip([0.4, 1.0, 0.7, -3.0], hops)]
    if isinstance(method, tn.TDVP):
        terms += [(0.5j, "Cdagup", 0, "Cup", 2), (-0.5j, "Cdagup", 2, "Cup", 0)]
    H, inside = mpo_of(chain.sites, terms), np.all([chain.totals[k] == v for k, v in sector.items()], axis=0)
    start = infinite_temperature(H.sites, engine_of(H), sector)
    close(np.exp(2 * start.log_norm), inside.sum())
    close(start.density_matrix(range(3)), np.diag(inside) / inside.sum())
    psi = tn.evolve(H, start, [0, 0.2], method, imaginary=True).state
    rho = scipy.linalg.expm(-0.4 * chain.matrix(terms)) * inside
    close(2 * psi.log_norm, np.log(rho.trace().real), 1e-5)
    close(psi.density_matrix(range(3)), rho / rho.trace(), 1e-5)
    assert sector.items() <= psi.sector.items()


def test_a_sector_is_kept_against_a_much_lower_one(tmp_path):
    H = tn.models.xxz(4, field=30, conserve="Sz").to_mpo()
    psi = tn.evolve(
        H, infinite_temperature(H.sites, engine_of(H), {"Sz": 0}), [0, 2], tn.TDVP(0.1), imaginary=True
    ).state
    tn.save(tmp_path / "state.h5", psi)
    assert (tn.load(tmp_path / "state.h5").sample(200, seed=0).sum(axis=1) == 2).all()


def test_gates_and_sums_on_a_purified_state(engine, charged):
    chain, generator = DenseChain(("fermion", "half", "fermion"), charged), np.random.default_rng(0)
    terms = [(1j, "Cdag", 0, "C", 2), (-1j, "Cdag", 2, "C", 0), (0.5, "N", 0, "Z", 1)]
    psi = tn.thermal(mpo_of(chain.sites, terms), [0.5], tn.TDVP(0.25)).state
    rho = psi.density_matrix(range(3))
    close(psi.expect(sum_of(chain.sites, terms)), np.trace(rho @ chain.matrix(terms)))
    for sites in ((2, 0), (0, 1)):
        small, whole = on_sites(chain, generator, sites, True)
        close(psi.expect(small, [sites]), [np.trace(rho @ whole)])
        after = whole @ rho @ whole.conj().T
        close(psi.apply(small, sites).density_matrix(range(3)), after / after.trace())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda psi: psi.apply(np.ones((4, 4)), (0, 1)), "sites 0 to 1 mixes sectors of Sz"),
        (lambda psi: psi.apply(np.eye(4), (1, 1)), "twice|distinct|repeat"),
        (lambda psi: psi.apply(np.eye(4), ()), "site"),
        (lambda psi: psi.apply(np.eye(4), (0, 1, 2)), r"\(8, 8\)"),
        (lambda psi: psi.expect(np.eye(4), (0, 1)), r"expect\(matrix, \[\(0, 1\)\]\)"),
        (lambda psi: psi.expect(tn.OpSum(tn.spin_half(4))), "without_charges"),
        (lambda psi: psi.entropy(-1), "at least 0"),
        (lambda psi: psi.overlap(psi, "Z"), "an MPO or an OpSum"),
        (lambda psi: psi.expect(np.ma.masked_equal(np.eye(2), 0)), "masked"),
        (lambda psi: tn.MPS.from_dense(psi.sites, np.ma.masked_equal(psi.to_dense(), 0)), "masked"),
        (lambda psi: infinite_temperature(psi.sites, engine_of(psi), {"Sz": 0.5}), "no state"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(tn.product_state(tn.spin_half(4, "Sz"), [0, 1, 0, 1]))
