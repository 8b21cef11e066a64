"""What a mask costs: phase separation in a porous sample of 64³, against the full box on its spectral grid.

./dev python benchmarks/porous.py
./dev python benchmarks/porous.py config/examples/porous.tif    # writes the example's image stack instead

Times are on one core, taken in turns, and for the short runs the best of three. They are of the whole call,
so they include setting up the mesh and the multigrid, but not compiling.
"""

import sys
import time
import warnings

import numpy as np
import tifffile
from scipy import ndimage

import heqcore as heq

REPEATS = 3


def sample(points: int, smoothing: float) -> np.ndarray:
    """The upper half of smoothed noise. Its pores are about five times the ``smoothing`` across."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(points,) * 3), smoothing)
    return noise > np.median(noise)


def seconds(t_end: float, mask: np.ndarray | None, walls: dict | None) -> float:
    grid, start = heq.Grid((64, 64, 64), 64, boundary="no_flux", mask=mask), time.perf_counter()
    run = heq.simulate(heq.CahnHilliard(1), grid, "0.05*(2*rand() - 1)", t_end=t_end, walls=walls, threads=1)
    assert run.status == "completed"
    return time.perf_counter() - start


def main() -> None:
    wetting = {"mask": {"energy": "-0.47*(3*phi - phi^3)/4"}}
    cases = {
        "Full box": (None, None),
        "Pores of 20 cells": (sample(64, 4), None),
        "Pores of 8 cells": (sample(64, 1.5), None),
        "Pores of 20 cells, with a wetting wall": (sample(64, 4), wetting),
    }
    with warnings.catch_warnings(action="ignore"):  # These runs only compile, and end while still rough.
        for case in cases.values():
            seconds(1e-3, *case)
    for t_end, repeats in ((100, REPEATS), (1000, 1)):
        best = np.min([[seconds(t_end, *case) for case in cases.values()] for _ in range(repeats)], axis=0)
        for name, taken in zip(cases, best, strict=True):
            print(f"| {name} | {t_end} | {taken:.1f} | {taken / best[0]:.2f} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        tifffile.imwrite(sys.argv[1], 255 * sample(48, 4).astype(np.uint8), compression="zlib", metadata=None)
    else:
        main()
