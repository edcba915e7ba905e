"""The explicit Euler TDVP of arXiv:1103.0936 against the splitting integrator: `python -m benchmarks.euler [PICTURE]`.

Euler's updates all tensors at once, and divides by the Schmidt values to do so. Nothing here is timed, so H acts on
the dense vector.
"""

import functools
import sys
import warnings
from collections.abc import Callable

import numpy as np

import tnflow as tn
from benchmarks.precision_problems import PROBLEMS, sparse_hamiltonian
from benchmarks.product import xy

LENGTH, BOND, END, ALLOWED = 8, 8, 0.125, 0.1
Tensors = list[np.ndarray]  # legs (left, physical, right)
Evolution = Callable[[Tensors, float, int], np.ndarray]  # from a start, dt and a number of steps to a dense vector


def euler_step(tensors: Tensors, H: np.ndarray, dt: float) -> Tensors:
    """A(n) + dt dA(n)/dt, for all n at once, with dA/dt in the left gauge."""
    tensors = _left_orthonormal(tensors)
    tails = [np.ones((1, 1))]  # the states to the right of each bond; their singular values are its Schmidt values
    for a in reversed(tensors):
        tails.append((a @ tails[-1]).reshape(len(a), -1))
    force, updated = -1j * (H @ tails.pop().ravel()), []
    for a, tail in zip(tensors, reversed(tails)):
        isometry = a.reshape(-1, a.shape[2])
        force = force.reshape(len(isometry), -1)
        along = isometry.conj().T @ force
        u, schmidt_values, vh = np.linalg.svd(tail, full_matrices=False)
        velocity = ((force - isometry @ along) @ vh.conj().T / schmidt_values) @ u.conj().T
        updated.append(a + dt * velocity.reshape(a.shape))
        force = along
    return updated


def _left_orthonormal(tensors: Tensors) -> Tensors:
    found, carry = [], np.ones((1, 1))
    for a in tensors:
        q, carry = np.linalg.qr(np.tensordot(carry, a, 1).reshape(-1, a.shape[2]))
        found.append(q.reshape(-1, a.shape[1], q.shape[1]))
    return found


def dense(tensors: Tensors) -> np.ndarray:
    return functools.reduce(lambda left, a: np.tensordot(left, a, 1), tensors).ravel()


def truncated(vector: np.ndarray, bond: int) -> Tensors:
    tensors, rest = [], vector[None]
    while rest.shape[1] > 1:
        u, s, vh = np.linalg.svd(rest.reshape(2 * len(rest), -1), full_matrices=False)
        tensors.append(u[:, :bond].reshape(len(rest), 2, -1))
        rest = s[:bond, None] * vh[:bond]
    return tensors


def distance(a: np.ndarray, b: np.ndarray) -> float:
    """Up to the norm and the phase, which Euler's equations leave out."""
    a, b = a / np.linalg.norm(a), b / np.linalg.norm(b)
    return float(np.linalg.norm(a * np.exp(1j * np.angle(np.vdot(a, b))) - b))


class Quench:
    """The long-range XY chain, from the Néel state with an admixture of its own future that fills the bonds."""

    def __init__(self) -> None:
        chain = PROBLEMS["xy"]
        short = chain._replace(
            hopping=chain.hopping[:LENGTH, :LENGTH], couplings=np.zeros((LENGTH, LENGTH)), start=chain.start[:LENGTH]
        )
        self.H, self.mpo = sparse_hamiltonian(short, np.arange(2**LENGTH)), xy(LENGTH)
        self.energies, self.modes = np.linalg.eigh(self.H.toarray())
        self.neel = np.eye(1, 2**LENGTH, int("01" * (LENGTH // 2), 2))[0]

    def start(self, admixture: float) -> tuple[Tensors, float]:
        """With its smallest Schmidt value."""
        other = self.exact(self.neel, 0.5)
        tensors = truncated(self.neel + admixture * other, BOND)
        vector = dense(tensors)
        spectra = (np.linalg.svd(vector.reshape(2**n, -1), compute_uv=False)[:BOND] for n in range(1, LENGTH))
        return tensors, min(values[-1] for values in spectra)

    def exact(self, vector: np.ndarray, time: float) -> np.ndarray:
        return self.modes @ (np.exp(-1j * time * self.energies) * (vector @ self.modes))

    def euler(self, tensors: Tensors, dt: float, steps: int) -> np.ndarray:
        for _ in range(steps):
            tensors = euler_step(tensors, self.H, dt)
        return dense(_left_orthonormal(tensors))

    def splitting(self, tensors: Tensors, dt: float, steps: int) -> np.ndarray:
        psi = tn.MPS(self.mpo.sites, tensors)
        with warnings.catch_warnings(action="ignore", category=tn.AccuracyWarning):
            run = tn.evolve(self.mpo, psi, [0, steps * dt], tn.TDVP(dt, scheme="one-site"), progress=False)
        assert list(run.state.bond_dims) == [len(a) for a in tensors[1:]]
        return run.state.to_dense()

    def error(self, evolution: Evolution, tensors: Tensors, dt: float, steps: int) -> float:
        return distance(evolution(tensors, dt, steps), self.exact(dense(tensors), steps * dt))

    def longest_step(self, evolution: Evolution, tensors: Tensors) -> float:
        """The step at which the error of that one step reaches ALLOWED, by bisection."""
        low, high = 1e-14, 2.0
        while high > 1.1 * low:
            middle = (low * high) ** 0.5
            low, high = (middle, high) if self.error(evolution, tensors, middle, 1) <= ALLOWED else (low, middle)
        return low


def draw(path: str) -> None:
    from matplotlib.figure import Figure

    quench, canvas = Quench(), Figure(figsize=(9, 3.7), layout="constrained")
    left, right = canvas.subplots(1, 2)
    sides = [("explicit Euler", quench.euler, "#c8553d", 10), ("splitting (tnflow)", quench.splitting, "#1f5fa8", 5)]
    starts = [quench.start(10.0**-power) for power in range(0, 9, 2)]
    for label, evolution, colour, halvings in sides:
        steps = [quench.longest_step(evolution, tensors) for tensors, _ in starts]
        left.loglog([least for _, least in starts], steps, "o-", color=colour, label=label)
        print(label, "longest steps:", *(f"{least:.0e}: {dt:.1e}," for (_, least), dt in zip(starts, steps)))
        counts = 2 ** np.arange(halvings)
        for (tensors, least), marker in zip(starts[:3], "os^"):
            errors = [quench.error(evolution, tensors, END / count, int(count)) for count in counts]
            name = f"{label.split(' (')[0]}, {least:.0e}"
            right.loglog(END / counts, errors, marker + "-", color=colour, markersize=5, fillstyle="none", label=name)
            print(name, *(f"{error:.1e}" for error in errors))
    left.set(xlabel="smallest Schmidt value", ylabel=f"longest step with an error under {ALLOWED:.0%}")
    left.invert_xaxis()
    left.legend(frameon=False)
    right.set(xlabel="time step", ylabel=f"error of the state at t = {END:g}")
    right.legend(title="smallest Schmidt value", frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    canvas.savefig(path, dpi=130)


if __name__ == "__main__":
    draw(sys.argv[1] if sys.argv[1:] else "euler.png")
