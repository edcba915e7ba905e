"""From correlations in space and time to momentum and frequency."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._checks import one_of, warn, whole_number
from ..chain.sites.site import numeric_array
from .time_loop import checked_times

# Functions of t / T, for a run of length T.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "gaussian": lambda x: np.exp(-8 * x**2),
    "hann": lambda x: np.cos(np.pi * x / 2) ** 2,
    "none": np.ones_like,
}


def spectral_function(
    correlation: ArrayLike,
    site: int,
    times: ArrayLike,
    momenta: ArrayLike,
    frequencies: ArrayLike,
    *,
    window: str = "gaussian",
) -> np.ndarray:
    """S(k, ω) = (1/2π) ∫ dt w(t) exp(iωt) Σ_r exp(-ik(r - site)) C(r, t), as a real array (momenta, frequencies).

    An excitation of energy ε above the state peaks at ω = ε, and ∫ S dω is the structure factor at t = 0.
    Negative times are filled in as C(k, -t) = C(k, t)*. That holds for a = b†, in a stationary state that is
    uniform around `site`, for as long as the signal has not reached the ends of the chain.

    Args:
        correlation, site, times: the result of `dynamic_correlation`, of shape (times, sites), and the `site` and
            ascending `times` that it was given. Subtract any disconnected part first.
        momenta: in radians per site.
        frequencies: angular, in the units of H.
        window: for a run of length T, "gaussian" gives peaks of standard deviation 4 / T; "hann" gives narrower
            ones with small negative lobes; "none" gives the narrowest, which ring.
    """
    one_of("window", window, tuple(WINDOWS))
    values, times = numeric_array("correlation", correlation), checked_times("times", times)
    momenta, frequencies = checked_times("momenta", momenta), checked_times("frequencies", frequencies)
    if values.ndim != 2 or len(values) != len(times):
        raise ValueError(f"correlation must have a row of sites for each of {len(times)} times, not {values.shape}")
    if whole_number("site", site, 0) >= values.shape[1]:
        raise ValueError(f"site {site} is out of range: correlation has sites 0 to {values.shape[1] - 1}")
    gaps, elapsed = np.diff(times), times - times[0]
    if not len(gaps) or gaps.min() <= 0:
        raise ValueError("times must be at least two, and strictly ascending")
    if np.abs(frequencies).max() * gaps.max() > np.pi * (1 + 1e-9):
        warn(f"frequencies beyond {np.pi / gaps.max():.3g} are aliases of lower ones; space the times more closely")
    weights = WINDOWS[window](elapsed / elapsed[-1]) * (np.append(gaps, 0) + np.append(0, gaps)) / 2
    by_momentum = np.exp(-1j * np.outer(momenta, np.arange(values.shape[1]) - site)) @ values.T
    return ((by_momentum * weights) @ np.exp(1j * np.outer(elapsed, frequencies))).real / np.pi
