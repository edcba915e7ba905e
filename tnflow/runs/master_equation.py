"""The Lindblad equation, as an evolution of the density operator's vector by the ordinary time loop."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import positive_number, warn
from ..algorithms.methods import Integrator, truncation_rule
from ..chain.operators.jumps import Jumps, checked_jumps
from ..chain.operators.liouvillian import commutator, dissipator, doubled_chain, surviving_charges
from ..chain.operators.mpo import acting_on
from ..chain.states.density import DensityOperator, density_from, traced_measurement, traced_view_of, vector_of
from ..chain.states.mps import MPS, engine_of
from ..chain.states.vectorised import definite_charges, vectorised
from ..results.evolution import Evolution, Snapshot
from ..results.open_systems import OpenEvolution
from ..storage.checkpoints import Checkpoint
from ..storage.files import PathLike
from ..sweep.hamiltonian import Hamiltonian, HamiltonianLike, require_mpo, split_terms
from .evolution import collect
from .observers import Observe, Observer, observers_by
from .open_problem import ascending_times, checked_method, checked_start, require_gates, require_hermitian
from .time_loop import Callback, TimeLoop

SPOILT_TRACE = 1e-2  # or 100 `tol`, if that is less; a negative eigenvalue counts from a tenth of it
SPOILT_START = 1e-3


def lindblad(
    H: HamiltonianLike,
    psi: MPS | DensityOperator,
    times: ArrayLike,
    method: Integrator | None = None,
    *,
    jumps: Jumps,
    observe: Observe | None = None,
    steady: float | None = None,
    checkpoint: Checkpoint | PathLike | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> OpenEvolution:
    """Evolve a density operator by dρ/dt = -i[H, ρ] + Σ (c ρ c† - {c†c, ρ} / 2), and measure it at each of `times`.

    The result is an `Evolution` whose `state` is a `DensityOperator`. Its `diagnostics` also have "trace", "purity",
    "lowest_eigenvalue" (of the reduced states of neighbours), and unless H has drives "residual", ‖dρ/dt‖ / ‖ρ‖.
    Norms are those of Hilbert and Schmidt, ‖ρ‖² = Tr ρ†ρ. What is not listed here is as for `evolve`.

    Args:
        H: Hermitian; it may depend on time.
        psi: a pure state, the state of `thermal`, or that of an earlier `lindblad`. Its trace is set to 1.
            The last may go on under an H without charges.
        times: ascending.
        method: by default `TDVP(tol=1e-4)`. `tol` and `error` are distances ‖ρ - exact‖ / ‖ρ‖, and `max_bond` is
            that of ρ.
        jumps: each c, as a tuple like the arguments of `OpSum.add` or as an `OpSum`, with the root of its rate inside.
        observe: as for `evolve`. A function gets the `DensityOperator`.
        steady: stop at the first of `times` at which the residual is below this, in units of H.
    """
    loop = _MasterLoop(H, psi, times, checked_method(method), jumps, observe, steady)
    watcher = (lambda snapshot: callback(loop.shown(snapshot))) if callable(callback) else callback
    return collect(loop, "lindblad", checkpoint, progress, watcher, loop.present)


class _MasterLoop(TimeLoop):
    """Its states are vectors on the doubled sites, and its Hamiltonian is the generator."""

    def __init__(
        self,
        H: HamiltonianLike,
        psi: MPS | DensityOperator,
        times: ArrayLike,
        method: Integrator,
        jumps: Jumps,
        observe: Observe | None,
        steady: float | None,
    ) -> None:
        engine = engine_of(vector_of(psi) if isinstance(psi, DensityOperator) else checked_start("lindblad", psi))
        self._chain, times, terms = psi.sites.physical, ascending_times(times), split_terms(H)
        if isinstance(psi, DensityOperator) and not (sites := require_mpo(terms[0][0]).sites).conserved:
            psi.sites.without_charges().require_match(sites)
            self._chain = sites
        chain, drives = self._chain, tuple(drive for _, drive in terms)
        operators = tuple(acting_on(require_mpo(operator), chain, engine) for operator, _ in terms)
        self._physical = Hamiltonian(operators, drives, operators)
        require_hermitian(self._physical, times)
        if isinstance(steady, bool | np.bool_):
            raise TypeError(f"steady is the residual at which to stop, such as 1e-6, or None; not {steady}")
        self._steady = steady if steady is None else positive_number("steady", steady)
        if self._steady and not self._physical.is_static:
            raise ValueError("steady needs an H that does not depend on time; stop a driven run with callback")
        checked = checked_jumps(chain, jumps)
        doubled = doubled_chain(chain, surviving_charges(chain, checked) & definite_charges(psi))
        parts = [commutator(operator, doubled) for operator in operators]
        damping = dissipator(chain, checked, doubled, engine)
        require_gates(method, checked, damping, lambda jump: dissipator(chain, [jump], doubled, engine))
        constant = sum((p for p, f in zip(parts, drives) if f is None), damping)
        generator: list[Any] = [constant, *((part, f) for part, f in zip(parts, drives) if f is not None)]
        rule, self._tol = truncation_rule(method), getattr(method, "tol", None)
        self._refinement = "lower tol" if self._tol else "lower dt or discarded_weight"
        if self._tol:
            weight = min((self._tol / 20) ** 2 / len(chain), method.discarded_weight or 1.0)
            rule = dataclasses.replace(rule, discarded_weight=weight)
        start, self._lost = vectorised(psi, doubled, rule)
        if math.sqrt(self._lost) > (self._tol or SPOILT_START):
            warn(
                f"the density operator of the start has been cut by {math.sqrt(self._lost):.1e} of its norm, since "
                "its bonds are the squares of the state's; raise max_bond, or use trajectories"
            )
        self._last = density_from(chain, start)
        self._energies = traced_measurement(self._last, list(operators))
        found = observers_by(lambda op, remedy: traced_measurement(self._last, op, None, remedy), observe)
        functions = {name: self._of_vector(observer) for name, observer in found.items()}
        super().__init__(generator, start, times, method, functions, 1.0, False)
        self.observed_operators = [name for name, what in (observe or {}).items() if not callable(what)]
        self._said: set[str] = set()

    def _density(self, vector: MPS) -> DensityOperator:
        """The observers of one time share its environments."""
        if vector_of(self._last) is not vector:
            self._last = density_from(self._chain, vector)
        return self._last

    def _of_vector(self, observer: Observer) -> Callable[[MPS], Any]:
        return lambda vector: observer(self._density(vector))

    def shown(self, snapshot: Snapshot) -> Snapshot:
        return dataclasses.replace(snapshot, state=self._density(snapshot.state))  # type: ignore[arg-type]

    def present(self, run: Evolution) -> OpenEvolution:
        fields: dict[str, Any] = vars(run) | {"state": density_from(self._chain, run.state)}
        return OpenEvolution(**fields)

    def run(self, progress: bool | None) -> Iterator[Snapshot | None]:
        position, residual = self.position, math.inf
        landed = position.recorded and not position.steps
        if self._steady and landed and self._residual(self.stepper.frame.state()) < self._steady:
            return  # the checkpoint of a run that had stopped
        for snapshot in super().run(progress):
            residual = residual if snapshot is None else snapshot.diagnostics.get("residual", math.inf)
            yield snapshot
            if self._steady and residual < self._steady:
                return
        if self._steady:
            warn(
                f"by t = {self.times[-1]:g} the residual is {residual:.1e}, and not below steady={self._steady:g}; "
                f"add later times, or if it has stopped falling, raise max_bond or {self._refinement}"
            )

    def _residual(self, vector: MPS) -> float:
        (generator,) = self.hamiltonian.operators
        return math.sqrt(vector.variance(generator) + abs(vector.expect(generator)) ** 2)

    def _record(self, time: float) -> Snapshot:
        snapshot = super()._record(time)
        state, figures = self._density(snapshot.state), snapshot.diagnostics
        del figures["log_norm"]
        figures["discarded_weight"] += self._lost
        figures["energy"] = float((self._energies(state) @ self._physical.coefficients(time)).real)
        figures |= {"trace": state.trace(), "purity": state.purity()}
        figures["lowest_eigenvalue"] = traced_view_of(state).lowest_eigenvalue()
        if self.hamiltonian.is_static:
            figures["residual"] = self._residual(snapshot.state)
        self._warn_if_unphysical(time, figures["trace"] - 1, figures["lowest_eigenvalue"], figures["purity"])
        if snapshot.error_parts is None:
            return snapshot
        snapshot.error_parts["truncation"] += math.sqrt(self._lost)
        return dataclasses.replace(snapshot, error=sum(snapshot.error_parts.values()))

    def _warn_if_unphysical(self, time: float, drift: float, lowest: float, purity: float) -> None:
        limit = min(SPOILT_TRACE, 100 * (self._tol or 1.0))
        faults = {
            "trace": abs(drift) > limit and f"the trace has drifted by {drift:.1e}",
            "positivity": lowest < -limit / 10
            and f"two neighbours have lost positivity, to an eigenvalue {lowest:.1e}",
            "purity": purity > 1 + 2 * limit and f"the state has lost positivity, to a purity of {purity:.3g}",
        }
        for cause, fault in faults.items():
            if fault and cause not in self._said:
                self._said.add(cause)
                warn(f"by t = {time:g} {fault}, and values may be off by as much; raise max_bond or {self._refinement}")
