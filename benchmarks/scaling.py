"""How the cost of a flow with a vanishing mobility grows with its box, at a fixed spacing."""

import itertools
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.cases import Case, Names, RunFile, changed, select
from benchmarks.timing import METHODS, header, row, solve, use_one_core
from heqcore.expressions import evaluate

SIDES = {2: (128, 256, 512), 3: (32, 48, 64)}
TILE_SIDES = {2: 64, 3: 16}
DISPLACEMENT = 0.1  # In cells, at most.
PATIENCE = 90  # Seconds, after which a run is stopped.


def in_a_box(run: RunFile, side: int, ndim: int) -> RunFile:
    length = side * run["grid"]["length"] / run["grid"]["shape"][0]
    return changed(run, {"grid.shape": [side] * ndim, "grid.length": length, "grid.origin": -length / 2})


def tiled(tile: np.ndarray, side: int) -> np.ndarray:
    """Displacing the interfaces, unlike adding noise, keeps their profiles and the field's range."""
    field, generator = np.tile(tile, [side // len(tile)] * tile.ndim), np.random.default_rng(0)
    for axis in range(field.ndim):
        shift = ndimage.gaussian_filter(generator.standard_normal(field.shape), len(tile) / 4, mode="wrap")
        toward = np.where(shift > 0, np.roll(field, -1, axis), np.roll(field, 1, axis))
        field = field + DISPLACEMENT * np.abs(shift) / np.abs(shift).max() * (toward - field)
    return field


def decades(run: RunFile, field: np.ndarray) -> float:
    """The span from the mobility's first percentile to its largest value."""
    ((name, settings),) = run["model"]["fields"].items()
    mobility = evaluate(settings["mobility"], {name: field})
    return float(np.log10(mobility.max() / np.percentile(mobility, 1)))


def grow(case: Case, method: str, ndim: int, tile: dict[str, Any], t_end: float) -> None:
    """``tile`` changes the small box's run file, and the large boxes run on from its end for ``t_end``."""
    flow = changed(case.run, METHODS[method])
    state = solve(changed(in_a_box(flow, TILE_SIDES[ndim], ndim), tile)).field
    for side in SIDES[ndim]:
        label = case.name, method, f"{side}{'²³'[ndim - 2]}"
        large = changed(in_a_box(flow, side, ndim), {"initial": tiled(state, side), "time.t_end": t_end})
        run = solve(large, PATIENCE)
        if not np.isfinite(run.field).all():
            row(*label, "diverged" if run.steps else "stopped", "", "")
            return
        cost = 1e6 * run.seconds / run.field.size / run.steps
        row(*label, decades(flow, run.field), run.iterations / run.steps, cost)


def study(names: Names = None) -> None:
    """The cost of a slow flow in a growing box.

    A small box, 64² or 16³, is first run with the same method until its mobility spans decades. The large
    boxes start from copies of that state, so that all have the same physics in a unit of volume. A smooth
    random displacement by a fraction of a cell, with waves as long as the box, makes the copies differ.

    Each box runs at the default tolerance on one core. A time is that of the whole of `heq.run`, less
    imports, deriving the equations and compiling.
    """
    cases = select("scaling", names)
    use_one_core()
    header("Case", "Method", "Grid", "Decades of mobility", "Iterations a step", "µs a point and step")
    for (case, boxes), method in itertools.product(cases, METHODS):
        for box in boxes:
            grow(case, method, **box)
