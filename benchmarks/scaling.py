"""How the cost of a flow with a vanishing mobility grows with its box, at a fixed spacing.

    python benchmarks/scaling.py [--flows ...] [--methods ...] [--dimensions 2 3] [--sizes 3]

A small box, 64² or 16³, is first run with the same method until its mobility spans decades. The large
boxes start from copies of that state, so that all have the same physics in a unit of volume. A smooth
random displacement by a fraction of a cell, with waves as long as the box, makes the copies differ.

Each box runs at the default tolerance on one core. A time is that of the whole of ``heq.run``, less
imports, deriving the equations and compiling. A figure in brackets is the growth from the smallest box.
"""

import argparse
import itertools
from typing import NamedTuple

import numpy as np
from flows import FLOWS, METHODS, RunFile, changed, solve, use_one_core
from scipy import ndimage

from heqcore.expressions import evaluate

SIDES = {2: (128, 256, 512), 3: (32, 48, 64)}
TILE_SIDES = {2: 64, 3: 16}
DISPLACEMENT = 0.1  # In cells, at most.
PATIENCE = 90  # Seconds, after which a run is stopped.


class Case(NamedTuple):
    t_tile: float
    """How long the small box runs."""
    t_end: float
    """How long the large boxes run on from there."""
    initial: str | None = None
    """The small box's start, if not the flow's own."""


CASES = {
    ("deep_quench", 2): Case(20, 3),
    ("deep_quench", 3): Case(10, 3),
    ("surface_diffusion", 2): Case(0.02, 0.01),
    # A cube that fits the small box would dissolve, so this is a square rod whose thickness varies.
    ("surface_diffusion", 3): Case(
        0.002, 0.004, "tanh((0.06 + 0.01*cos(8*pi*z) - max(abs(x), abs(y)))/(sqrt(2)*0.02))"
    ),
}


def in_a_box(flow: RunFile, side: int, ndim: int) -> RunFile:
    length = side * flow["grid"]["length"] / flow["grid"]["shape"][0]
    return changed(flow, grid={"shape": [side] * ndim, "length": length, "origin": -length / 2})


def tiled(tile: np.ndarray, side: int) -> np.ndarray:
    """Displacing the interfaces, unlike adding noise, keeps their profiles and the field's range."""
    field, generator = np.tile(tile, [side // len(tile)] * tile.ndim), np.random.default_rng(0)
    for axis in range(field.ndim):
        shift = ndimage.gaussian_filter(generator.standard_normal(field.shape), len(tile) / 4, mode="wrap")
        toward = np.where(shift > 0, np.roll(field, -1, axis), np.roll(field, 1, axis))
        field = field + DISPLACEMENT * np.abs(shift) / np.abs(shift).max() * (toward - field)
    return field


def decades(flow: RunFile, field: np.ndarray) -> float:
    """The span from the mobility's first percentile to its largest value."""
    ((name, settings),) = flow["model"]["fields"].items()
    mobility = evaluate(settings["mobility"], {name: field})
    return float(np.log10(mobility.max() / np.percentile(mobility, 1)))


def series(name: str, method: str, ndim: int, sizes: int) -> None:
    case, flow = CASES[name, ndim], changed(FLOWS[name], grid=METHODS[method])
    small = changed(in_a_box(flow, TILE_SIDES[ndim], ndim), case.initial, time={"t_end": case.t_tile})
    tile, smallest = solve(small).field, None
    for side in SIDES[ndim][:sizes]:
        label = f"| {name} | {method} | {side}{'²³'[ndim - 2]} |"
        large = changed(in_a_box(flow, side, ndim), tiled(tile, side), time={"t_end": case.t_end})
        run = solve(large, PATIENCE)
        if not np.isfinite(run.field).all():
            print(
                f"{label} {'diverged' if run.steps else 'stopped'} | {run.seconds:.3g} | | | | |", flush=True
            )
            return
        each = 1e6 * run.seconds / run.field.size
        costs = np.array([run.iterations / run.steps, each / run.steps, each / case.t_end])
        cells = [f"{cost:.1f}" for cost in costs]
        if smallest is None:
            smallest = costs
        else:
            cells = [f"{cell} (×{growth:.2f})" for cell, growth in zip(cells, costs / smallest, strict=True)]
        span = decades(flow, run.field)
        print(f"{label} {span:.1f} | {run.seconds:.3g} | {run.steps} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    names = list(dict.fromkeys(name for name, _ in CASES))
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--flows", nargs="+", choices=names, default=names)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--dimensions", nargs="+", type=int, choices=list(SIDES), default=list(SIDES))
    parser.add_argument("--sizes", type=int, choices=(1, 2, 3), default=3, help="how many, from the smallest")
    options = parser.parse_args()
    use_one_core()
    print(
        "| Flow | Method | Grid | Decades of mobility | Time (s) | Steps | Iterations a step "
        "| µs a point and step | µs a point and unit of time |"
    )
    print("|---" * 9 + "|")
    for name, method, ndim in itertools.product(options.flows, options.methods, options.dimensions):
        series(name, method, ndim, options.sizes)


if __name__ == "__main__":
    main()
