"""The remedies that a mismatch of two infinite chains names."""

import pytest

import tnflow as tn


def test_a_sum_follows_a_state_without_charges():
    h = tn.models.xxz(tn.infinite(2), delta=0.6, conserve="Sz")
    assert tn.product_state(h.sites, ["up", "down"]).without_charges().expect(h) == pytest.approx(-0.15)


def test_a_state_is_repeated_over_a_longer_cell():
    h = tn.models.xxz(tn.infinite(4), conserve="Sz")
    neel = tn.product_state(tn.infinite(tn.spin_half(2, "Sz")), ["up", "down"])
    with pytest.raises(ValueError, match=r"psi.tensors \* k"):
        neel.expect(h)
    assert tn.MPS(h.sites, neel.tensors * 2).expect(h) == pytest.approx(-0.25)


def test_the_suggested_sector_has_whole_numbers():
    with pytest.raises(ValueError, match=r"sector=\{'N': 1\}"):
        tn.random_state(tn.infinite(tn.fermions(1, "N")), sector={"N": 0.5})
