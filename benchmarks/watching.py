"""What a series or a stop costs, as a share of the rest of the same run. The target is under 5%.

python benchmarks/watching.py [POINTS_A_SIDE]

The clock is this thread's CPU time, without compilation. Both parts of each ratio come from one run, so a
busy machine changes it little. The side steps that locate a stop count as its cost.
"""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import heqcore as heq
from heqcore import kernels
from heqcore.runs.loop import Run
from heqcore.runs.stop import Stop
from heqcore.schemes import Integrator

TARGET = 0.05
STEPPING = {
    "adaptive": {"t_end": 40},
    "gauss4, fixed": {"scheme": "gauss4", "dt": 0.02, "t_end": 8},
    "ibdf2, fixed": {"scheme": "ibdf2", "dt": 0.01, "t_end": 8},
    "lcn, fixed": {"scheme": "lcn", "dt": 0.004, "t_end": 8},
}
AREA, LENGTH = "integral((phi + 1)/2)", "integral(grad2(phi))"
WATCHES: dict[str, Callable[[float], dict[str, Any]]] = {
    "series": lambda t_end: {"series": {"area": AREA, "peak": "largest(phi)"}},
    "series of a gradient": lambda t_end: {"series": {"length": LENGTH}},
    "stop": lambda t_end: {"stop": f"{AREA} < 1 or t > {0.9876 * t_end}"},
    "stop on a gradient": lambda t_end: {"stop": f"{LENGTH} > 1e9"},
    "steady": lambda t_end: {"stop": "steady"},
}


class Clock:
    """Adds up the time within some functions, counting calls within each other once."""

    def __init__(self) -> None:
        self.seconds, self._depth = 0.0, 0

    @contextlib.contextmanager
    def on(self, owner: Any, name: str) -> Iterator[None]:
        function = getattr(owner, name)

        def timed(*arguments: Any) -> Any:
            if self._depth:
                return function(*arguments)
            self._depth, began = 1, time.thread_time()
            try:
                return function(*arguments)
            finally:
                self._depth, self.seconds = 0, self.seconds + time.thread_time() - began

        with mock.patch.object(owner, name, timed):
            yield


def share(points: int, method: str, stepping: dict[str, Any], watch: Callable[[float], Any]) -> float:
    model, grid = heq.AllenCahn(epsilon=0.1), heq.Grid((points, points), points / 16, method=method)
    for t_end in (stepping["t_end"] / 100, stepping["t_end"]):  # The first run compiles.
        whole, watching, compiled = Clock(), Clock(), kernels.compile_seconds()
        options = stepping | {"t_end": t_end} | watch(t_end)
        with whole.on(Run, "advance"), watching.on(Stop, "check"), watching.on(Integrator, "_measure"):
            heq.simulate(model, grid, "0.1*(2*rand() - 1)", threads=1, progress=False, **options)
    return watching.seconds / (whole.seconds - watching.seconds - (kernels.compile_seconds() - compiled))


def main(points: int = 256) -> None:
    warnings.simplefilter("ignore", heq.HeqWarning)
    print(f"| {points}² points | " + " | ".join(WATCHES) + " |\n|" + "---|" * (1 + len(WATCHES)))
    worst = 0.0
    for method in ("spectral", "finite_volume"):
        for name, stepping in STEPPING.items():
            shares = [share(points, method, stepping, watch) for watch in WATCHES.values()]
            print(f"| {method}, {name} | " + " | ".join(f"{each:.1%}" for each in shares) + " |", flush=True)
            worst = max(worst, *shares)
    print(f"\nThe largest is {worst:.1%}, and the target {TARGET:.0%}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
