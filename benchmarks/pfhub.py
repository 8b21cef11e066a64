"""The figures of PFHub's benchmarks 3, 4a and 4c in docs/validation.md.

./dev python benchmarks/pfhub.py 3     # about an hour
./dev python benchmarks/pfhub.py 4     # about half an hour
"""

import sys
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.optimize
import xarray as xr

import heqcore as heq

EXAMPLES = Path(__file__).parents[1] / "config" / "examples"


def crossing(field: xr.DataArray, level: float, direction: tuple[float, float]) -> float:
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


def tip_speed() -> None:
    longer = {"grid.shape": [288, 288], "grid.length": 320, "time.t_end": 550, "output.snapshots": [500, 550]}
    run = heq.run(EXAMPLES / "dendrite.yaml", overrides=longer, threads=1)
    before, after = (crossing(phi, 0.0, (1, 0)) for phi in run.phi)
    diffusivity = 4
    capillary_length = 0.8839 * 0.6267 / diffusivity
    print(f"V d0/D = {(after - before) / 50 * capillary_length / diffusivity:.4f}")


def dendrite() -> None:
    tip_speed()
    print("| Box | Spacing | Tolerance | Tip | Solid fraction of 960² | Steps | Seconds |")
    for box, points, tolerance in ((960, 768, 1e-3), (400, 320, 1e-3), (400, 400, 1e-3), (400, 320, 1e-4)):
        changes = {"grid.length": box, "grid.shape": [points] * 2, "time.tolerance": tolerance}
        run = heq.run(EXAMPLES / "pfhub_3.yaml", overrides=changes, threads=1)
        tip, solid = crossing(run.phi[-1], 0.0, (1, 0)), float(1 + run.mean_phi[-1]) / 2 * (box / 960) ** 2
        row = f"{tip:.1f} | {solid:.5f} | {int(run.steps)} | {float(run.wall_seconds):.0f}"
        print(f"| {box} | {box / points:g} | {tolerance:g} | {row} |", flush=True)


def precipitate() -> None:
    """Keeping only the mean leads to the same equilibrium as diffusion does, and far sooner."""
    print(
        "| Case | Box | Flow | Points | F | Its fall in the last half | Half-axis | Half-diagonal | Seconds |"
    )
    mean = {"model.fields.eta.conserved": "mean", "time.t_end": 500}
    free = {"grid.boundary": "no_flux", "model.definitions.misfit": "0.005*h"}
    runs = [(case, points, mean) for points in (256, 384, 512) for case in ("4a", "4c")]
    for case, points, changes in (*runs, ("4a", 256, mean | free), ("4c", 256, mean | free), ("4a", 256, {})):
        own = {
            "grid.shape": [points] * 2,
            "model.parameters.stiffening": 0.1 * (case == "4c"),
            "output": None,
        }
        run = heq.run(EXAMPLES / "pfhub_4a.yaml", overrides=changes | own, threads=1)
        energy, fall = float(run.energy[-1]), float(run.energy[run.time.size // 2] - run.energy[-1])
        axis, diagonal = (crossing(run.eta[-1], 0.5, direction) for direction in ((1, 0), (1, 1)))
        setting = (
            f"{'free' if 'grid.boundary' in changes else 'periodic'} | {'mean' if changes else 'diffusion'}"
        )
        row = f"{energy:.4f} | {fall:.0e} | {axis:.2f} | {diagonal:.2f} | {float(run.wall_seconds):.0f}"
        print(f"| {case} | {setting} | {points}² | {row} |", flush=True)


if __name__ == "__main__":
    {"3": dendrite, "4": precipitate}[sys.argv[1]]()
