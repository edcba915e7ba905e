"""Where the floor of the light cones comes from: ways to compute a signal that should vanish, on a short chain."""

import warnings
from dataclasses import replace

import numpy as np

import tnflow as tn
from benchmarks.light_cone import KRYLOV_TOL, ground_state, one_state, two_sectors

SITES, ALPHA, BOND, SMALLER_BOND, DT = 45, 6.0, 24, 16, 0.2
TIMES = np.array([0, 3.2])
FAR = np.abs(np.arange(SITES) - SITES // 2) >= 18  # the front is at 6


def main() -> None:
    warnings.simplefilter("ignore", tn.AccuracyWarning)  # the errors are what is measured
    ground, smaller, larger = (ground_state(SITES, ALPHA, bond) for bond in (BOND, SMALLER_BOND, 2 * BOND))
    auto, fixed = tn.TDVP(DT, max_bond=BOND), tn.TDVP(DT, scheme="one-site", krylov_tol=KRYLOV_TOL)

    def show(label: str, signal: np.ndarray) -> None:
        print(f"{np.abs(signal[-1, FAR]).max():.1e}  {label}", flush=True)

    show("two sectors", two_sectors(ground, TIMES, auto))
    show("  half the step", two_sectors(ground, TIMES, replace(auto, dt=DT / 2)))
    show("  twice the bond", two_sectors(larger, TIMES, replace(auto, max_bond=2 * BOND)))
    show("  a smaller ground state", two_sectors(smaller, TIMES, auto))
    show("  an unkicked run as the bra", two_sectors(ground, TIMES, auto, eigenstate=False))
    show("one state", kicked := one_state(ground, TIMES, fixed))
    show("  half the step", one_state(ground, TIMES, replace(fixed, dt=DT / 2)))
    show("  twice the bond", one_state(larger, TIMES, fixed))
    show("  a smaller ground state", one_state(smaller, TIMES, auto))
    show("  less an unkicked run", kicked - one_state(ground, TIMES, fixed, kick=np.eye(2)))
    show("  krylov_tol=1e-6", one_state(ground, TIMES, replace(fixed, krylov_tol=1e-6)))


if __name__ == "__main__":
    main()
