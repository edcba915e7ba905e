"""The light cones of arXiv:1408.5056: the kicked ground state of the long-range XY chain on 101 sites.

Each run is checkpointed, and then added to the data file, so an interrupted command picks up where it stopped
and a finished run is never repeated. `python -m benchmarks.light_cone_report` draws and analyses the data.
"""

import argparse
from pathlib import Path

import numpy as np

import tnflow as tn

SITES, END = 101, 10.0
ALPHAS = (0.75, 1.5, 3.0, 6.0)
KICK = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)  # U = exp(iπY/4)
KRYLOV_TOL = 1e-10  # the solves' errors add up with one sign, to a floor of tens of times this
DATA = Path(__file__).parent.parent / "docs" / "figures" / "light_cones.npz"
CHECKPOINTS = Path(__file__).parent / "checkpoints"


def ground_state(sites: int, alpha: float, bond: int, checkpoint: Path | None = None) -> tn.GroundState:
    H = tn.models.long_range_xy(sites, alpha, conserve="Sz").to_mpo(tol=1e-8)
    neel = tn.product_state(H.sites, [i % 2 for i in range(sites)])
    return tn.ground_state(H, tn.DMRG(max_bond=bond), initial=neel, checkpoint=checkpoint)


def one_state(
    ground: tn.GroundState, times: np.ndarray, method: tn.TDVP, checkpoint: Path | None = None, kick: np.ndarray = KICK
) -> np.ndarray:
    """⟨U† X_r(t) U⟩, of shape (times, sites). Without the kick it vanishes, since the ground state has a fixed Sz."""
    H, state = ground.hamiltonian.without_charges(), ground.state.without_charges()
    kicked, saving = state.apply(kick, len(H.sites) // 2), checkpoint and tn.Checkpoint(checkpoint, every=60)
    return tn.evolve(H, kicked, times, method, observe={"x": "X"}, checkpoint=saving).values["x"].real


def two_sectors(ground: tn.GroundState, times: np.ndarray, method: tn.TDVP, eigenstate: bool = True) -> np.ndarray:
    """The same signal as -Im ⟨X_r(t) Y⟩, with Sz conserved. Where there is a cone, its floor is far higher."""
    H, middle = ground.hamiltonian, len(ground.state.sites) // 2
    return -tn.dynamic_correlation(H, ground.state, "X", "Y", middle, times, method, eigenstate=eigenstate).imag


def stored(path: Path) -> dict[str, np.ndarray]:
    if not path.exists():
        return {}
    with np.load(path) as data:
        return dict(data)


def name(alpha: float, bond: int, dt: float, sectors: bool = False) -> str:
    return f"alpha={alpha:g},bond={bond},dt={dt:g}" + ",sectors" * sectors


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.light_cone", description=__doc__)
    parser.add_argument("--alpha", type=float, nargs="+", default=ALPHAS)
    parser.add_argument("--bond", type=int, default=48)
    parser.add_argument("--dt", type=float, default=0.25)
    parser.add_argument("--sectors", action="store_true", help="conserve Sz, and take no checkpoints of the evolution")
    parser.add_argument("--data", type=Path, default=DATA, help="the data file to add to")
    parser.add_argument("--checkpoints", type=Path, default=CHECKPOINTS, help="the folder for checkpoints")
    options = parser.parse_args()
    bond, dt, folder = options.bond, options.dt, options.checkpoints
    times = np.linspace(0, END, round(END / dt) + 1)
    folder.mkdir(parents=True, exist_ok=True)
    for alpha in options.alpha:
        key = name(alpha, bond, dt, options.sectors)
        if key not in stored(options.data):
            ground = ground_state(SITES, alpha, bond, folder / f"ground,alpha={alpha:g},bond={bond}.h5")
            if options.sectors:
                values = two_sectors(ground, times, tn.TDVP(dt, max_bond=bond))
            else:
                method = tn.TDVP(dt, scheme="one-site", krylov_tol=KRYLOV_TOL)
                values = one_state(ground, times, method, folder / f"{key}.h5")
            data = stored(options.data) | {key: values.astype(np.float32)}
            np.savez_compressed(options.data, **data)  # type: ignore[arg-type]
        print(f"{key}: in {options.data}", flush=True)


if __name__ == "__main__":
    main()
