"""The figures of PFHub's benchmarks 3, 4a and 4c in docs/validation.md."""

from typing import Any

import numpy as np
import scipy.fft
import scipy.optimize

from benchmarks.cases import Names, changed, select
from benchmarks.timing import header, row, simulate


def crossing(field: Any, level: float, direction: tuple[float, float]) -> float:
    """How far from the origin the field falls to ``level``, on its own trigonometric interpolant."""
    x, length = field.x.values, field.x.attrs["length"]
    if field.x.attrs["boundary"] == "periodic":
        waves, start = 2 * np.pi * scipy.fft.fftfreq(len(x), length / len(x)), x[0]
        modes = scipy.fft.fft2(field.values, norm="forward")
    else:
        waves, start = np.pi * np.arange(len(x)) / length, x[0] - length / len(x) / 2
        counts = np.where(waves > 0, 2, 1)
        modes = scipy.fft.dctn(field.values, norm="forward") * np.outer(counts, counts)

    def excess(distance: float) -> float:
        phases = [np.exp(1j * waves * (distance * part / np.hypot(*direction) - start)) for part in direction]
        left, right = phases if np.iscomplexobj(modes) else np.real(phases)
        return float((left @ modes @ right).real - level)

    outside = next(distance for distance in np.arange(1.0, length) if excess(distance) < 0)
    return scipy.optimize.brentq(excess, outside - 1, outside)


def tip_speed(names: Names = None) -> None:
    """The steady speed of a dendrite's tip."""
    for case, settings in select("tip-speed", names):
        result, diffusivity = simulate(case.run), settings["diffusivity"]
        before, after = (crossing(phi, 0.0, (1, 0)) for phi in result.phi)
        speed = (after - before) / float(result.snapshot[1] - result.snapshot[0])
        capillary_length = 0.8839 * 0.6267 / diffusivity
        print(f"V d0/D = {speed * capillary_length / diffusivity:.4f}")


def dendrite(names: Names = None) -> None:
    """PFHub 3 and its refinements. Takes an hour."""
    cases = select("dendrite", names)
    header("Box", "Spacing", "Tolerance", "Tip", "Solid fraction of 960²", "Steps", "Seconds")
    for case, refinements in cases:
        for changes in refinements:
            result, box = simulate(changed(case.run, changes)), changes["grid.length"]
            tip = crossing(result.phi[-1], 0.0, (1, 0))
            solid = float(1 + result.mean_phi[-1]) / 2 * (box / 960) ** 2
            setting = box, box / result.x.size, changes["time.tolerance"]
            row(*setting, f"{tip:.1f}", f"{solid:.5f}", int(result.steps), int(result.wall_seconds))


def precipitate(names: Names = None) -> None:
    """PFHub 4a and 4c. Takes half an hour."""
    cases = select("precipitate", names)
    header("Case", "Box", "F", "Its fall in the last half", "Half-axis", "Half-diagonal", "Seconds")
    for case, boxes in cases:
        for box, changes in boxes.items():
            result = simulate(changed(case.run, changes))
            energy = result.energy.values
            fall = energy[len(energy) // 2] - energy[-1]
            sizes = [f"{crossing(result.eta[-1], 0.5, direction):.2f}" for direction in ((1, 0), (1, 1))]
            row(case.name, box, f"{energy[-1]:.4f}", f"{fall:.0e}", *sizes, int(result.wall_seconds))
