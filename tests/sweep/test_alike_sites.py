import numpy as np
import pytest

import tnflow as tn
from tnflow.sweep.structure import Structure


def hopping_chain(hoppings, conserve="N"):
    h = tn.OpSum(tn.fermions(len(hoppings) + 1, conserve=conserve))
    for i, t in enumerate(hoppings):
        h.add(-t, "Cdag", i, "C", i + 1)
        h.add(-np.conj(t), "Cdag", i + 1, "C", i)
    return h.to_mpo()


def distinct_blocks(H):
    structure = Structure.of(H)
    return len({structure.block_terms(site, 2, None) for site in range(len(H.sites) - 1)})


def test_a_periodic_chain_shares_its_terms_and_a_gentle_slope_does_not():
    assert distinct_blocks(hopping_chain([0.7, 1.3, 0.9] * 20)) < 25
    assert distinct_blocks(hopping_chain(1 + 1e-12 * np.arange(60))) == 60


@pytest.mark.parametrize("conserve", [None, "N"])
def test_one_bond_that_differs_a_little_is_felt(engine, conserve):
    hoppings = np.array([0.7, 1.3j] * 9)
    hoppings[8] *= 1 + 1e-8  # which moves the energy by 1e-9
    H = hopping_chain(hoppings, conserve)
    levels = np.linalg.eigvalsh(-np.diag(hoppings, 1) - np.diag(hoppings.conj(), -1))
    ground = tn.ground_state(H, tn.DMRG(discarded_weight=1e-16, tol=1e-13), sector=conserve and {"N": 9})
    assert ground.energy == pytest.approx(levels[:9].sum(), abs=2e-11)
