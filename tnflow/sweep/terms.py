"""An MPO on a block of sites as a short list of terms, worked out from its non-zero entries alone.

Between given physical states, what is left of W is a matrix K from the left channels to the right ones. Its `ready`
row and `done` column meet environments that are identities, and so act on one side only. The rest is cut, for each
charge, into two stacks of as few combinations as can be found. Matrices that differ only by a factor, as they do
wherever a channel just passes through, share their stacks. Nothing here depends on the state.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..engine import get_engine
from ..engine.tables import ABSENT
from ..solvers.split import left_vectors
from ..tensor.cells import Cells
from ..tensor.legs import lazy
from ..tensor.stacks import Channels, Stack, Stacks

ROUNDING = 3e-15
# What is left out or merged is an operator of at most this norm, over that of a typical coupling.
NOISE = 1e-14
LARGEST_FACTOR, MOST_COMPARED = 1e3, 8
FEW_ENTRIES, DENSE_UP_TO = 16, 40_000  # of a matrix


class Elements(NamedTuple):
    """The non-zero W[left, out, into, right] of one site, or of a block with its physical legs fused."""

    left: np.ndarray
    out: np.ndarray
    into: np.ndarray
    right: np.ndarray
    values: np.ndarray
    weights: np.ndarray  # what a value is worth: the norm of its left operator, over that of a typical coupling

    @staticmethod
    def weighed(where: Sequence[np.ndarray], values: np.ndarray, by_channel: np.ndarray) -> Elements:
        left, out, into, right = where
        waiting = (left == 0) & (right == 0)  # alone among those that leave `ready`, this has no units
        return Elements(left, out, into, right, values, np.where(waiting, 1.0, by_channel[left]))

    def where(self, chosen: np.ndarray) -> Elements:
        """By a mask, or by positions."""
        chosen = chosen.nonzero()[0] if chosen.dtype == bool else chosen
        return Elements(*[column.take(chosen) for column in self])


class Terms:
    """Term k takes physical state into[k] to out[k], with factor[k] and stack number first[k] and second[k].

    In an effective Hamiltonian these stacks are of the left and right environment; in the update of an environment,
    of the old and the new one. ABSENT is the identity. Terms are sorted by `out`.
    """

    repeat_work = False  # whether several tasks may start with the same product

    def __init__(self, rows: list[tuple[int, int, int, int, int, complex]], first: Stacks, second: Stacks) -> None:
        rows.sort(key=lambda row: row[0])
        columns = np.array([row[:5] for row in rows], np.int64).reshape(-1, 5).T.copy()
        self.out, self.into, self.first, self.second, self.tier = columns
        self.factor, self.stacks = np.array([row[5] for row in rows]), (first, second)
        self.tiers = sorted(set(self.tier.tolist()))

    def with_factors(self, meeting: tuple[np.ndarray, ...], cells: Cells) -> tuple[np.ndarray, ...]:
        """Adds a column of factors to a list that has terms in its first column, and the ket's cells in its last."""
        return *meeting, self.factor[meeting[0]]


Uses = list[tuple[int, int, complex]]  # the (out, into, factor) with which a matrix occurs


class _Slice(NamedTuple):
    """A matrix between channels of one charge."""

    left: np.ndarray
    right: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    uses: Uses

    @property
    def strongest(self) -> float:
        return max([abs(factor) for _, _, factor in self.uses])

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """What these would be worth in its place, in its strongest use."""
        return values * self.weights * self.strongest


class _Likeness:
    """Collects matrices, and keeps one of those that differ only by a factor."""

    def __init__(self) -> None:
        self._by_support: dict[Hashable, list[tuple[_Slice, complex]]] = {}

    def add(self, new: _Slice) -> None:
        alike = self._by_support.setdefault((new.left.tobytes(), new.right.tobytes()), [])
        scaled, size = new.values * new.weights, new.values.size
        total, pivot = np.add.reduce(scaled, None).item(), np.abs(scaled).argmax() if alike and size > 1 else 0
        value, strongest = new.values.item(pivot), new.strongest if alike else 0.0
        # Most candidates differ in their sums by more than noise and rounding can explain.
        slack = size * (NOISE + 10 * ROUNDING * strongest * abs(scaled.item(pivot)))
        for known, its_total in alike[-MOST_COMPARED:]:
            # The bound on the factor keeps it within the reach of single precision.
            if not abs(value) / LARGEST_FACTOR < abs(known.values.item(pivot)) < abs(value) * LARGEST_FACTOR:
                continue
            factor = value / known.values.item(pivot)
            if abs(total - factor * its_total) * strongest > slack:
                continue
            if size == 1 or np.abs(new.weighted(new.values - factor * known.values)).max() <= NOISE:
                known.uses.extend([(out, into, own * factor) for out, into, own in new.uses])
                return
        alike.append((new, total))

    def slices(self) -> list[_Slice]:
        return [one for alike in self._by_support.values() for one, _ in alike]


def _slices(elements: Elements, kinds: np.ndarray, states: int) -> list[_Slice]:
    """`kinds` are those of the right channels."""
    if not len(elements.values):
        return []
    keys = (kinds[elements.right] * states + elements.out) * states + elements.into
    order = ((keys * (elements.left.max() + 1) + elements.left) * len(kinds) + elements.right).argsort()
    keys, (left, _, _, right, values, weights) = keys[order], elements.where(order)
    starts, found = [0, *((keys[1:] != keys[:-1]).nonzero()[0] + 1).tolist()], _Likeness()
    for key, span in zip(keys[starts].tolist(), map(slice, starts, [*starts[1:], len(keys)])):
        uses: Uses = [(key // states % states, key % states, 1.0)]
        found.add(_Slice(left[span], right[span], values[span], weights[span], uses))
    return found.slices()


def _distinct(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """np.unique with its inverse, sooner, for numbers that are not large."""
    present = np.bincount(numbers) > 0
    return present.nonzero()[0], present.cumsum()[numbers] - 1


Matrix = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns and values


def _product(first: Matrix, second: Matrix) -> Matrix:
    """Without the entries that cancel to rounding."""
    if not len(first[0]) or not len(second[0]):
        return first[0][:0], second[1][:0], first[2][:0]
    (rows, i), (columns, j), (middle, k) = map(_distinct, (first[0], second[1], np.concatenate([first[1], second[0]])))
    m, n, depth = len(rows), len(columns), len(middle)
    entries = (first[2], (i, k[: len(i)])), (second[2], (k[len(i) :], j))
    if (m + n) * depth + m * n > DENSE_UP_TO + 10 * (len(i) + len(j)):
        a, b = map(scipy.sparse.csr_array, entries, [(m, depth), (depth, n)])
        result = (a @ b).tocoo()
        return rows[result.row], columns[result.col], result.data
    a, b = np.zeros((m, depth), first[2].dtype), np.zeros((depth, n), second[2].dtype)
    a[entries[0][1]], b[entries[1][1]] = first[2], second[2]
    result = a @ b
    i, j = (np.abs(result) > ROUNDING * (np.abs(a) @ np.abs(b))).nonzero()
    return rows[i], columns[j], result[i, j]


def _joined(a: Elements, b: Elements, dims: Sequence[int], weights: np.ndarray) -> Elements:
    d, e = dims
    rows, columns, values = _product(
        ((a.left * d + a.out) * d + a.into, a.right, a.values), (b.left, (b.right * e + b.out) * e + b.into, b.values)
    )
    out, into = rows // d % d * e + columns // e % e, rows % d * e + columns % e
    return Elements.weighed((rows // d**2, out, into, columns // e**2), values, weights)


class _Shelf:
    """Numbers the stacks of one side, and keeps one of those that are the same."""

    def __init__(self, channels: Channels) -> None:
        self._channels, self._stacks = channels, list[Stack]()
        self._numbers: dict[Hashable, int] = {}

    def number(self, stack: Stack | None) -> int:
        if stack is None:
            return ABSENT
        number = self._numbers.setdefault(tuple([column.tobytes() for column in stack[1:]]), len(self._stacks))
        if number == len(self._stacks):
            self._stacks.append(stack)
        return number

    def stacks(self) -> Stacks:
        return Stacks(self._stacks, self._channels)


# Two stacks of equal height, their tier, and their uses.
Cut = tuple[Stack | None, Stack | None, int, Uses]


def _terms(cuts: Iterator[Cut], first: Channels, second: Channels) -> Terms:
    shelves, rows = (_Shelf(first), _Shelf(second)), []
    for a, b, tier, uses in cuts:
        numbers = shelves[0].number(a), shelves[1].number(b), tier
        rows += [(out, into, *numbers, factor) for out, into, factor in uses]
    return Terms(rows, shelves[0].stacks(), shelves[1].stacks())


def _one_combination(channels: np.ndarray, values: np.ndarray) -> Stack:
    return Stack(1, np.zeros(len(channels), np.int64), channels, values)


def _at_an_end(left: np.ndarray, right: np.ndarray, values: np.ndarray) -> tuple[Stack, Stack]:
    """The matrix through its own rows or its own columns, whichever are fewer."""
    (rows, i), (columns, j) = _distinct(left), _distinct(right)
    if len(rows) <= len(columns):
        return Stack.picking(rows), Stack(len(rows), i, right, values)
    return Stack(len(columns), j, left, values), Stack.picking(columns)


class _Factor:
    """A matrix between the open channels of two bonds, of one charge on each."""

    def __init__(self, matrix: Matrix, uses: Uses) -> None:
        self.matrix, self.uses = matrix, uses
        (self.rows, self._i), (self.columns, self._j) = _distinct(matrix[0]), _distinct(matrix[1])
        # A full block may have a far lower rank than its size, and costs no more once it is rotated.
        self.is_full = len(self._i) <= FEW_ENTRIES or 4 * len(self._i) > len(self.rows) * len(self.columns)

    @lazy
    def dense(self) -> np.ndarray:
        dense = np.zeros((len(self.rows), len(self.columns)), self.matrix[2].dtype)
        dense[self._i, self._j] = self.matrix[2]
        return dense


def _multiplied(factors: Sequence[_Factor], weights: np.ndarray, uses: Uses) -> _Slice:
    """With its values as a dense matrix."""
    first, last = factors[0], factors[-1]
    dense = first.dense
    if last is not first:
        i, j = (first.columns[:, None] == last.rows).nonzero()
        dense = dense[:, i] @ last.dense[j]
    return _Slice(first.rows, last.columns, dense, weights[first.rows, None], uses)


def _by_strength(matrix: _Slice, tier: int | None) -> Iterator[Cut]:
    """Through as many combinations as its rank, with `tier` of them in a stack, the strongest first."""
    rows, columns, dense, _, uses = matrix
    weighted = matrix.weighted(dense)
    if np.abs(weighted).sum() <= NOISE:
        return
    (basis,), (strengths,) = left_vectors(get_engine("numpy", "double"), [weighted.conj().T])
    # Each side takes the root of the strength, so that the norms of the two sides tell that of their product.
    basis, roots = basis[:, strengths > NOISE], np.sqrt(strengths[strengths > NOISE]) if tier else 1.0
    left, right = (dense @ basis / roots).T, (basis * roots).conj().T
    for number, start in enumerate(range(0, len(left), step := tier or len(dense)), 1):
        chosen = slice(start, start + step)
        yield Stack.of(left[chosen], rows), Stack.of(right[chosen], columns), number if tier else 0, uses


def _crossing(sites: Sequence[Elements], dims: Sequence[int], bonds: Sequence[Channels]) -> Iterator[Any]:
    """From open channels to open channels: a factor for each site, and the uses of their product."""
    inner = [
        [
            _Factor(one[:3], one.uses)
            for one in _slices(site.where((site.left > 0) & (site.right < bond.leg.dim - 1)), bond.kind, dim)
        ]
        for site, dim, bond in zip(sites, dims, bonds[1:])
    ]
    if not sites:
        channels, kinds = np.arange(1, bonds[0].leg.dim - 1), bonds[0].kind[1:-1]
        alike = [channels[kinds == kind] for kind in sorted(set(kinds.tolist()))]
        inner = [[_Factor((some, some, np.ones(len(some))), [(0, 0, 1.0)]) for some in alike]]
    if len(inner) == 1:
        yield from (([one], one.uses) for one in inner[0])
        return
    kinds, d = bonds[1].kind.tolist(), dims[1]
    for a, b in itertools.product(*inner):
        if kinds[a.columns[0]] == kinds[b.rows[0]]:
            yield [a, b], [(u * d + v, s * d + t, f * g) for u, s, f in a.uses for v, t, g in b.uses]


def _sparse_cut(factors: Sequence[Matrix], width: int) -> tuple[Stack, Stack] | None:
    """At the bond where the fewest channels take part."""
    if len(factors) == 1:
        return _at_an_end(*factors[0])
    reached, leaving = np.bincount(factors[0][1], minlength=width), np.bincount(factors[1][0], minlength=width)
    live = (reached > 0) & (leaving > 0)
    if not (count := int(live.sum())):
        return None
    a, b = (tuple([column[live[m[axis]]] for column in m]) for m, axis in zip(factors, (1, 0)))
    if count <= min(np.count_nonzero(np.bincount(a[0])), np.count_nonzero(np.bincount(b[1]))):
        ranks = live.cumsum() - 1
        return Stack(count, ranks[a[1]], a[0], a[2]), Stack(count, ranks[b[0]], b[1], b[2])
    product = _product(a, b)  # type: ignore[arg-type]
    return _at_an_end(*product) if len(product[0]) else None


def block_terms(
    sites: Sequence[Elements],
    dims: Sequence[int],
    bonds: Sequence[Channels],
    left: Channels,
    weights: np.ndarray,
    tier: int | None,
) -> Terms:
    """Of the effective Hamiltonian on no site, one or two.

    `bonds` are the channels of each bond as a right environment has them, and `left` those of the left one.
    `weights` are those of the latter, as in `Elements`. A `tier` is the most combinations in a stack.
    """
    done, states = bonds[-1].leg.dim - 1, int(np.prod(dims))
    if not sites:
        zero, one = np.zeros(1, np.int64), np.ones(1)
        starting, ending = (Elements(zero + k, zero, zero, zero + k, one, one) for k in (0, done))
    else:
        a, b = sites[0], sites[-1]
        starting, ending = a.where(a.left == 0), a.where((a.left > 0) & ((a.right == done) | (len(sites) > 1)))
        if len(sites) > 1:
            starting = _joined(starting, b, dims, weights)
            ending = _joined(ending, b.where(b.right == done), dims, weights)

    def cuts() -> Iterator[Cut]:
        local = starting.right == done
        yield None, None, 0, list(zip(*(starting[k][local].tolist() for k in (1, 2, 4))))  # type: ignore[arg-type]
        for one in _slices(starting.where(~local), bonds[-1].kind, states):
            yield None, _one_combination(one.right, one.values), 0, one.uses
        for one in _slices(ending, bonds[-1].kind, states):
            yield _one_combination(one.left, one.values), None, 0, one.uses
        full = _Likeness()
        for factors, uses in _crossing(sites, dims, bonds):
            if tier or all(one.is_full for one in factors):
                full.add(_multiplied(factors, weights, uses))
            elif pair := _sparse_cut([one.matrix for one in factors], bonds[len(sites) // 2].leg.dim):
                yield *pair, 0, uses
        for one in full.slices():
            yield from _by_strength(one, tier)

    return _terms(cuts(), left, bonds[-1])


def site_terms(site: Elements, dim: int, old: Channels, new: Channels, direction: int) -> Terms:
    """Of the update of an environment that moves over a site in this direction."""
    if direction < 0:
        site = site._replace(left=site.right, right=site.left)
    from_identity = site.left == (0 if direction > 0 else old.leg.dim - 1)

    def cuts() -> Iterator[Cut]:
        for one in _slices(site.where(from_identity), new.kind, dim):
            yield None, _one_combination(one.right, one.values), 0, one.uses
        # The finished terms have units and differ from state to state, and would keep the rest from being alike.
        finished = site.right == (new.leg.dim - 1 if direction > 0 else 0)
        for chosen in finished, ~finished:
            for one in _slices(site.where(chosen & ~from_identity), new.kind, dim):
                yield *_at_an_end(*one[:3]), 0, one.uses

    return _terms(cuts(), old, new)
