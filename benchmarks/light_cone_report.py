"""Draw the light cones from their data file, and print the tables of docs/light-cones.md."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from benchmarks.light_cone import ALPHAS, DATA, KICKED, PUBLISHED, SITES, SPACING, Settings, stored

Data = dict[str, np.ndarray]
DISTANCES = np.arange(SITES) - KICKED
FAR = np.abs(DISTANCES) >= 25  # outside the cone at every time, where there is one
EARLY = Settings(bond=128)
FIT_TIME, FIT_MARGIN = 1.0, 3.0
FIT_RANGE = 12, 40  # beyond the exponential flank of the front, and short of the ends


def checks(data: Data, alpha: float) -> list[str]:
    """The keys of the other runs at this alpha."""
    mine = [key for key in data if key.startswith(f"alpha={alpha:g},") and not key.endswith("discarded")]
    return [key for key in mine if key != PUBLISHED.key(alpha)]


def change(data: Data, alpha: float, key: str) -> np.ndarray:
    return np.abs(data[key] - data[PUBLISHED.key(alpha)][: len(data[key])])


def noise(data: Data, alpha: float) -> np.ndarray:
    """The noise far from the kick, at each time: the most that a larger bond has changed the signal there.

    Beyond the end of the longest run at a larger bond, it is taken to grow as the discarded weight does.
    """
    larger = max(
        (key for key in checks(data, alpha) if f"bond={PUBLISHED.bond}," not in key), key=lambda k: len(data[k])
    )
    measured = np.maximum.accumulate(change(data, alpha, larger)[:, FAR].max(axis=1))
    discarded = data[PUBLISHED.key(alpha) + ",discarded"]
    return np.append(measured, measured[-1] * discarded[len(measured) :] / discarded[len(measured) - 1])


def leakage(data: Data, alpha: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """At FIT_TIME and the largest bond: distances, the signal, where it is clear of the noise, and the noise."""
    row = round(FIT_TIME / SPACING)
    values, level = data[EARLY.key(alpha)][row], float(change(data, alpha, EARLY.key(alpha))[row, FAR].max())
    level *= data[EARLY.key(alpha) + ",discarded"][row] / data[PUBLISHED.key(alpha) + ",discarded"][row]
    # Even and odd sites alternate, so neighbours are averaged, and then the two sides.
    sides = np.abs(values[KICKED + 1 :]) + np.abs(values[KICKED - 1 :: -1])
    signal, distances = (sides[:-1] + sides[1:]) / 4, np.arange(1, KICKED) + 0.5
    clear = np.logical_and.accumulate(signal > FIT_MARGIN * level)
    return distances, signal, clear & (distances > FIT_RANGE[0]) & (distances < FIT_RANGE[1]), level


def _draw_leakage(data: Data, alpha: float, axes: Axes) -> None:
    distances, values, used, level = leakage(data, alpha)
    axes.loglog(distances, values, ".", color="#444444")
    axes.axhspan(1e-9, 2 * level, color="0.8", label="noise")
    if used.sum() >= 5:
        slope, offset = np.polyfit(np.log(distances[used]), np.log(values[used]), 1)
        axes.loglog(distances[used], np.exp(offset) * distances[used] ** slope, "r", label=f"slope {slope:.1f}")
        print(f"| {alpha:g} | {-slope:.1f} | {distances[used][0]:g} to {distances[used][-1]:g} | {level:.0e} |")
    else:
        print(f"| {alpha:g} | below the noise | | {level:.0e} |")
    axes.set(xlabel="r", ylim=(1e-8, 0.1))
    axes.set_xticks([2, 5, 10, 20, 50], ["2", "5", "10", "20", "50"])
    axes.set_xticks([], minor=True)
    axes.legend(loc="upper right")


def draw(data: Data, path: Path) -> None:
    figure = Figure(figsize=(12, 6.2), layout="constrained")
    cones, cuts = figure.subplots(2, len(ALPHAS), sharey="row", height_ratios=(3, 2))
    for alpha, cone, cut in zip(ALPHAS, cones, cuts):
        signal = np.abs(data[PUBLISHED.key(alpha)])
        times = SPACING * np.arange(len(signal))
        mesh = cone.pcolormesh(DISTANCES, times, np.maximum(signal, 1e-12), norm=LogNorm(1e-6, 0.3), cmap="magma")
        envelope = np.maximum(signal, np.roll(signal, 1, axis=1)) - 2 * noise(data, alpha)[:, None]
        cone.contourf(DISTANCES, times, envelope, levels=[-1, 0], colors=[(0.6, 0.6, 0.6, 0.55)], hatches=["///"])
        cone.set(title=f"α = {alpha:g}", xlabel="distance r from the kick", ylim=(0, times[-1]))
        _draw_leakage(data, alpha, cut)
    cones[0].set_ylabel("time × J")
    cuts[0].set_ylabel(f"signal at t = {FIT_TIME:g}")
    figure.colorbar(mesh, ax=cones, extend="min", label=r"change in $\langle X_r(t) \rangle$; hatched: noise")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.light_cone_report", description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    path = parser.parse_args().data
    data = stored(path)
    print("| α | Exponent | Fitted over r | Noise |\n|---|---|---|---|")
    draw(data, path.with_suffix(".png"))
    print("\n| α | Other settings | To t | Largest change | The same at r ≥ 25 |\n|---|---|---|---|---|")
    for alpha in ALPHAS:
        for key in checks(data, alpha):
            moved, settings = change(data, alpha, key), key.partition(",")[2].replace(",", ", ")
            end = SPACING * (len(moved) - 1)
            print(f"| {alpha:g} | {settings} | {end:g} | {moved.max():.0e} | {moved[:, FAR].max():.0e} |")


if __name__ == "__main__":
    main()
