"""Draw the light cones from their data file, and print the table of floors in docs/light-cones.md."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from benchmarks.light_cone import DATA, END, SITES, name, stored

SHOWN = {0.75: (48, 0.25), 1.5: (64, 0.25), 3.0: (48, 0.25), 6.0: (48, 0.125)}  # by α: bond dimension and step
CHECK, SECTORS = (32, 0.125), (64, 0.1)
MIDDLE = SITES // 2
DISTANCES = np.arange(SITES) - MIDDLE
FAR = 30  # ten sites beyond the last front
SLICES = {4: "#1f77b4", 10: "#333333"}  # times, and their colours
FITTED = 30, 45  # short of the ends
MARGIN = 2  # by which a signal must exceed the floor


def floor(shown: np.ndarray, check: np.ndarray) -> np.ndarray:
    """By time and distance: the most that the two runs differ up to that time, at that distance or further."""
    change = np.abs(shown - check[:: (len(check) - 1) // (len(shown) - 1)])
    inwards = np.maximum(change, change[:, ::-1])[:, : MIDDLE + 1]
    return np.maximum.accumulate(np.maximum.accumulate(inwards, axis=1), axis=0)[:, ::-1]


def draw_slices(shown: np.ndarray, levels: np.ndarray, axes: Axes) -> None:
    distances = np.arange(1, MIDDLE) + 0.5
    fitted = (distances > FITTED[0]) & (distances < FITTED[1])
    for time, colour in SLICES.items():
        row = round(time / END * (len(shown) - 1))
        # Even and odd sites alternate, so neighbours are averaged, and the two sides.
        sides = np.abs(shown[row, MIDDLE + 1 :]) + np.abs(shown[row, MIDDLE - 1 :: -1])
        values, level, label = (sides[:-1] + sides[1:]) / 4, levels[row, 1:-1], f"t = {time}"
        if (values > MARGIN * level)[fitted].all():
            label += f", slope {np.polyfit(np.log(distances[fitted]), np.log(values[fitted]), 1)[0]:.1f}"
        axes.loglog(distances, values, ".", color=colour, label=label)
        axes.loglog(distances, level, "--", color=colour, linewidth=1)
    axes.set(xlabel="r", ylim=(1e-8, 0.3))
    axes.set_xticks([2, 5, 10, 20, 50], ["2", "5", "10", "20", "50"])
    axes.set_xticks([], minor=True)
    axes.legend(loc="lower left")


def draw(data: dict[str, np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(12, 6.2), layout="constrained")
    cones, slices = figure.subplots(2, len(SHOWN), sharey="row", height_ratios=(3, 2))
    for (alpha, settings), cone, below in zip(SHOWN.items(), cones, slices):
        shown = data[name(alpha, *settings)]
        signal, times, levels = np.abs(shown), np.linspace(0, END, len(shown)), floor(shown, data[name(alpha, *CHECK)])
        mesh = cone.pcolormesh(DISTANCES, times, np.maximum(signal, 1e-12), norm=LogNorm(1e-6, 0.3), cmap="magma")
        clear = np.maximum(signal, np.roll(signal, 1, axis=1)) - MARGIN * levels[:, np.abs(DISTANCES)]
        cone.contourf(DISTANCES, times, clear, levels=[-1, 0], colors=[(0.6, 0.6, 0.6, 0.55)], hatches=["///"])
        cone.set(title=f"α = {alpha:g}", xlabel="distance r from the kick", ylim=(0, END))
        draw_slices(shown, levels, below)
    cones[0].set_ylabel("time × J")
    slices[0].set_ylabel("signal; dashed: floor")
    figure.colorbar(mesh, ax=cones, extend="min", label=r"change in $\langle X_r(t) \rangle$; hatched: noise")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.light_cone_report", description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    path = parser.parse_args().data
    data = stored(path)
    draw(data, path.with_suffix(".png"))
    print(f"| α | Bond dimension, dt | Floor at any r | At r ≥ 40 | At r ≥ {FAR} | Two sectors | Ratio |")
    for alpha, (bond, dt) in SHOWN.items():
        shown = data[name(alpha, bond, dt)]
        levels = floor(shown, data[name(alpha, *CHECK)])[-1]
        sectors = floor(shown[[0, -1]], data[name(alpha, *SECTORS, sectors=True)])[-1, FAR]
        figures = " | ".join(f"{level:.1e}" for level in (*levels[[0, 40, FAR]], sectors))
        print(f"| {alpha:g} | {bond}, {dt:g} | {figures} | {sectors / levels[FAR]:.0f} |")


if __name__ == "__main__":
    main()
