"""Bad input to sites, sums, states and models gets an error that names the cause."""

import numpy as np
import pytest
from exact import heisenberg_terms, mpo_of

import tnflow as tn
from tnflow import models

SPINS, CHARGED, FERMIONS = tn.spin_half(4), tn.spin_half(4, "Sz"), tn.fermions(4)
Z = np.diag([1.0, -1.0])


def up(sites=SPINS):
    return tn.product_state(sites, 0)


def field(sites=SPINS):
    return mpo_of(sites, [(1, "Z", 0)])


def add(*term, sites=SPINS):
    tn.OpSum(sites).add(*term)


def sum_of(sites, *term):
    h = tn.OpSum(sites)
    h.add(*term)
    return h


def hopping():
    return sum_of(FERMIONS, 1, "Cdag", 0, "C", 1)


def evolve(operator):
    tn.evolve(operator, up(operator.sites), [0, 0.1], tn.TDVP(0.1))


BAD_VALUES = {
    "at least 1, not 0": lambda: tn.spin_half(0),
    "multiple of 1/2, not 0.3": lambda: tn.spin(3, 0.3),
    "max_occupation": lambda: tn.bosons(3, 0),
    "cannot conserve 'sz'; did you mean 'Sz'": lambda: tn.spin_half(3, "sz"),
    r"'B' has shape \(3, 3\)": lambda: tn.Site({"A": Z, "B": np.eye(3)}),
    "for each of the 2 basis states": lambda: tn.Site({"A": Z}, charges={"q": [0, 0.3]}),
    "not among the charges": lambda: tn.Site({"A": Z}, moduli={"q": 2}),
    "different moduli": lambda: up([tn.Site({"A": Z}, charges={"q": [0, 1]}, moduli={"q": n}) for n in (2, 3)]),
    r"unknown operator 'Sigmaz' on site 3 \(spin-1/2\); did you mean 'Z'": lambda: add(1, "Sigmaz", 3),
    r"unknown operator 'Z' on site 4 \(fermion\)": lambda: up(SPINS + FERMIONS).expect("Z"),
    "site 4 is out of range": lambda: add(1, "Z", 4),
    "site -1 is out of range": lambda: up().apply("X", -1),
    "site 9 is out of range": lambda: up().correlation("X", "X", [0, 9]),
    "bond 3 is out of range": lambda: up().schmidt_values(3),
    "coefficient must be finite": lambda: add(np.nan, "Z", 0),
    "operator on site 1 must be finite": lambda: add(1, Z * np.nan, 1),
    "every coupling must be finite": lambda: tn.OpSum(SPINS).add_pairs(lambda i, j: np.inf, "Z", "Z"),
    "vector must be finite": lambda: tn.MPS.from_dense(SPINS, np.full(16, np.nan)),
    "tensor 0 must be finite": lambda: tn.MPS(SPINS, [np.full((1, 2, 1), np.nan)] * 4),
    "factor must be finite": lambda: field() * np.nan,
    "log_norm must be real": lambda: tn.MPS(SPINS, up().tensors, 1j),
    r"needs \(2, 2\)": lambda: up().apply(np.eye(4), 0),
    "one coefficient or 4": lambda: tn.OpSum(SPINS).add_each([1, 2], "Z"),
    r"\(4, 4\) matrix": lambda: tn.OpSum(SPINS).add_pairs(np.ones(4), "Z", "Z"),
    "transpose it": lambda: tn.OpSum(SPINS).add_pairs(np.eye(4, k=-1), "Z", "Z"),
    "tol must be a positive": lambda: tn.OpSum(SPINS).to_mpo(tol=-1),
    r"Cdag\[0\] N\[2\] has an odd number": lambda: hopping().add(1, "Cdag", 0, "N", 2),
    r"C\[0\] has an odd number": lambda: hopping().add_each(1, "C"),
    r"N\[0\] C\[1\] has an odd number": lambda: hopping().add_pairs(1, "N", "C"),
    r"C\[1\] has an odd number.*the term 1 an even": lambda: sum_of(FERMIONS, 1, "C", 1) + 1,
    r"C\[2\] has an odd number.*Cdag\[0\] C\[1\] an even": lambda: sum_of(FERMIONS, 1, "C", 2) - hopping(),
    "changes the fermion parity: each term has an odd number": lambda: evolve(sum_of(FERMIONS, 1, "C", 0).to_mpo()),
    r"does not conserve Sz: it changes Sz by \+1": lambda: evolve(
        sum_of(tn.electrons(2, ("N", "Sz")), 1, "Cdagup", 0, "Cdn", 1).to_mpo()
    ),
    r"changes Sz by \+1 to one that changes no charge": lambda: sum_of(CHARGED, 1, "Sp", 0).to_mpo() + field(CHARGED),
    "a number to an operator that changes the fermion": lambda: sum_of(FERMIONS, 1, "C", 0).to_mpo() + 1,
    r"sites \(0, 2\) need \(4, 4\)": lambda: add(1, Z, (0, 2)),
    "needs distinct sites": lambda: add(1, np.eye(4), (1, 1)),
    r"on \(2, 0\) has both a fermionic": lambda: add(1, np.ones((4, 4)), (2, 0), sites=FERMIONS),
    "trace overflows": lambda: (field(tn.spin_half(1100)) + 1).trace(),
    "limit on the number of terms": lambda: tn.OpSum(tn.spin_half(10**5)).add_pairs(lambda i, j: 1, "Z", "Z"),
    "masked entries": lambda: tn.OpSum(SPINS).add_pairs(np.ma.masked_equal(np.eye(4, k=1), 1), "Z", "Z"),
    "fermionic and a bosonic part": lambda: up(FERMIONS).apply(np.ones((2, 2)), 0),
    "changes the fermion parity": lambda: tn.MPO(FERMIONS[:1], [np.tri(2).reshape(1, 2, 2, 1)]),
    "3 labels for 4 sites": lambda: tn.product_state(SPINS, ["up"] * 3),
    "unknown state 'Up'.*did you mean 'up'": lambda: tn.product_state(SPINS, "Up"),
    "basis index -1 is out of range": lambda: tn.product_state(SPINS, [1, -1, 1, -1]),
    "site 0 mixes sectors of Sz": lambda: tn.product_state(CHARGED, "+x"),
    "mixes the sectors": lambda: tn.MPS.from_dense(CHARGED, np.ones(16)),
    "cannot add states of sectors": lambda: up(CHARGED) + up(CHARGED).apply("Sm", 0),
    "no state of these 4 sites": lambda: tn.random_state(CHARGED, sector={"Sz": 0.5}),
    "over the conserved quantities": lambda: tn.random_state(SPINS, sector={"Sz": 0}),
    "15 amplitudes": lambda: tn.MPS.from_dense(SPINS, np.ones(15)),
    "state is zero": lambda: tn.MPS.from_dense(SPINS, np.zeros(16)),
    "annihilates": lambda: up(CHARGED).apply(mpo_of(CHARGED, [(1, "Sp", 0, "Sm", 1)])).normalized(),
    "multiplied by zero": lambda: (0 * up()).expect("Z"),
    "tensor 1 has shape": lambda: tn.MPS(SPINS[:2], [np.ones((1, 2, 2)), np.ones((3, 2, 1))]),
    "one has 4 sites and the other 3": lambda: up().overlap(up(SPINS[:3])),
    "site 0 is <spin-1/2.*<fermion": lambda: up() + up(FERMIONS),
    "or call without_charges": lambda: up().expect(field(CHARGED)),
    "chains do not match": lambda: field() + field(CHARGED),
    "move one with": lambda: up().expect(field().to("numpy", "single")),
    "unknown engine 'nunpy'; did you mean 'numpy'": lambda: up().to("nunpy"),
    r"vector of about 2\^60 entries is too large": lambda: up(tn.spin_half(60)).to_dense(),
    r"matrix of about 2\^40 entries is too large": lambda: field(tn.spin_half(20)).to_dense(),
    "density matrix of about": lambda: up(tn.spin_half(30)).density_matrix(range(30)),
    "ascending order": lambda: up().density_matrix([2, 0]),
    "max_bond": lambda: up().compress(max_bond=0),
    "discarded_weight": lambda: up().compress(discarded_weight=1),
    "shots": lambda: up().sample(0),
    "listed twice": lambda: models.xxz([(0, 1), (1, 0)]),
    "joins a site to itself": lambda: models.xxz([(1, 1)]),
    "use ladder": lambda: models.cylinder(4, 2),
    "3 with one for each bond": lambda: models.xxz(4, J=[1] * 4),
    "U must be real": lambda: models.fermi_hubbard(2, U=1j),
    "atoms 0 and 2": lambda: models.rydberg([0, 1, 0]),
    "one row an atom": lambda: models.rydberg(np.arange(10).reshape(2, 5)),
    "unpack": lambda: models.molecule(np.eye(3), np.ones((6, 6))),
}
BAD_TYPES = {
    "'Z' acts on one site": lambda: add(1, "Z", (0, 1)),
    "plus_hc must be True or False": lambda: tn.OpSum(SPINS).add_each(1, "Sp", plus_hc="no"),
    "an OpSum and an MPO do not add": lambda: tn.OpSum(SPINS) + field(),
    "call psi.apply": lambda: field() @ up(),
    "sequence of Site": lambda: tn.OpSum(4),
    "coefficient must be a number": lambda: add("Z", 0),
    "come in pairs": lambda: add(1, "Z", "Z", 0),
    "whole number, not 2.0": lambda: add(1, "Z", 4 / 2),
    "to_mpo": lambda: up().correlation(tn.OpSum(SPINS), "Z"),
    "leave out sites": lambda: up().expect(field(), [0]),
    "operator and its site": lambda: up().apply("X"),
    "a matrix and its sites": lambda: up().apply(field(), (0, 1)),
    "expected an MPS": lambda: up().overlap(np.ones(16)),
    "in order": lambda: tn.product_state(SPINS[:2], {0: "up", 1: "up"}),
    "list of bonds": lambda: models.xxz((4, 2)),
}


@pytest.mark.parametrize("message", BAD_VALUES | BAD_TYPES)
def test_the_error_names_the_cause(engine, message):
    with pytest.raises(ValueError if message in BAD_VALUES else TypeError, match=message):
        (BAD_VALUES | BAD_TYPES)[message]()


@pytest.mark.parametrize(
    "sites, terms, message",
    [
        (CHARGED, [*heisenberg_terms(4), (1e-9, "X", 2)], r"Sz: the term X\[2\]"),
        (CHARGED, [*heisenberg_terms(4), (0.1, "Sp", 0, "Sp", 3)], r"Sz: the term Sp\[0\] Sp\[3\]"),
        (CHARGED, [(1, "X", 1, "X", 2), (0.9, "Y", 1, "Y", 2), (9, "Z", 1, "Z", 2)], r"term [XY]\[1\] [XY]\[2\]"),
        (tn.spin_half(3, "parity"), [(1, "X", 0, "X", 1), (1, "X", 2)], r"parity: the term X\[2\]"),
        (tn.electrons(2, ("N", "Sz")), [(1, "Cdagup", 0, "Cdn", 1), (1, "N", 0)], r"Sz: the term Cdagup\[0\] Cdn\[1\]"),
        (CHARGED, [(1, "Sp", 1), (2.5,)], r"Sz: the term Sp\[1\]"),
        (CHARGED + tn.bosons(1, 1, "N"), [(1, "Sp", 0, "Sm", 1), (1, "B", 4)], r"N: the term B\[4\]"),
    ],
)
def test_a_sum_that_breaks_a_charge_names_a_term(sites, terms, message):
    with pytest.raises(ValueError, match=message):
        mpo_of(sites, terms)


def test_a_coupling_only_below_the_diagonal_is_reported():
    with pytest.warns(tn.AccuracyWarning, match=r"J\[3, 0\] is ignored"):
        tn.OpSum(SPINS).add_pairs(np.roll(np.eye(4), 1, axis=1), "Z", "Z")


def test_a_refused_call_adds_nothing():
    h = tn.OpSum(SPINS + FERMIONS[:1])
    for call in (lambda: h.add_each(1, "Z"), lambda: h.add_pairs(1, "Z", "Z")):
        with pytest.raises(ValueError, match="unknown operator"):
            call()
    assert not h.to_mpo().to_dense().any()


def test_a_chain_of_one_site_is_shown_in_the_singular():
    assert [repr(tn.spin_half(n)).split(":")[0] for n in (1, 2)] == ["1 site", "2 sites"]
