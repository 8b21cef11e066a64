"""A first trip to a GPU: whether it agrees with the CPU, and then how fast it is."""

import contextlib
import dataclasses
import functools
import math
import os
import statistics
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import numpy as np
import typer

import heqcore as heq
from benchmarks.cases import ROOT, Case, Names, RunFile, changed, select
from benchmarks.rivals.semilinear import Problem
from benchmarks.timing import distance, header, note, row
from heqcore.kernels import choose_device, compile_seconds
from heqcore.kernels.cuda import driver
from heqcore.machine import available_cores
from heqcore.runfiles import read_document, resolve

EXAMPLES = sorted((ROOT / "config" / "examples").glob("*.yaml"))
# An example is followed as far as the CPU gets in this time.
EXAMPLE_SECONDS = 2.0
TARGETS, REFERENCE_TOLERANCE = (1e-3, 1e-6), 5e-9
TUNING_SIDES = {2: 256, 3: 64}
MOST_RUNGS = 12
FAILURES: list[str] = []


@contextlib.contextmanager
def going_on(name: str) -> Iterator[None]:
    """Time on a card is scarce, so one failure does not end the trip."""
    try:
        yield
    except Exception:
        FAILURES.append(name)
        note(f"{name} failed:\n{traceback.format_exc()}")


def run_on(device: str, run: Any, **options: Any) -> Any:
    result = heq.run(run, device=device, progress=False, **options)
    if (result.device, result.status) != (device, "completed"):
        raise RuntimeError(f"the run is {result.status.item()} on {result.device}: {result.message.item()}")
    return result


def difference(example: Any, changes: dict[str, Any]) -> float:
    """The largest over the fields, of the RMS difference at the end over the RMS of the field."""
    on_cpu, on_gpu = (run_on(device, example, overrides=changes) for device in ("cpu", "cuda"))
    fields = [name for name in on_cpu if "x" in on_cpu[name].dims]
    squares = [((on_gpu[name] - on_cpu[name])[-1] ** 2, on_cpu[name][-1] ** 2) for name in fields]
    return max(math.sqrt(gap.mean() / (float(size.mean()) or 1.0)) for gap, size in squares)


def agree(example: Any) -> None:
    plain = {"sweep": None, "output": {"times": [{"geomspace": ["t_end/1e6", "t_end", 61]}]}}
    spec, clock = resolve(read_document(example).override(plain)), []

    def is_late(state: Any) -> bool:
        clock.append(time.perf_counter() - compile_seconds())
        return state.time > 0 and clock[-1] > clock[0] + EXAMPLE_SECONDS

    reached = float(run_on("cpu", example, overrides=plain, callback=is_late).time[-1])
    plain["output"], allowed = {"times": []}, spec.method.tolerance or 1e-10
    own = difference(example, plain | {"time.t_end": reached})
    fixed = difference(example, plain | {"time": {"t_end": reached / 1e3, "dt": reached / 1e4}})
    verdict = own <= allowed and fixed <= 1e-10
    row(example.stem, reached / spec.t_end, own, allowed, fixed, "yes" if verdict else "NO")
    FAILURES.extend([example.stem] * (not verdict))


def timed(device: str, run: RunFile) -> tuple[np.ndarray, float, float]:
    """The last field, the time of the whole call, and that of its steps. A run that compiles is repeated."""
    for _ in range(2):
        compiled, began = compile_seconds(), time.perf_counter()
        result = run_on(device, changed(run, {"output": {"times": [], "snapshots": [run["time"]["t_end"]]}}))
        seconds = time.perf_counter() - began
        if compile_seconds() - compiled < 0.02 * seconds:
            break
    (name,) = run["model"].get("fields", ["phi"])
    return result[name].values[-1], seconds, float(result.wall_seconds)


def with_side(run: RunFile, side: int) -> RunFile:
    """At the same spacing."""
    shape, length = run["grid"]["shape"], run["grid"]["length"]
    return changed(run, {"grid.shape": [side] * len(shape), "grid.length": length * side / shape[0]})


def setting_for(error_at: Callable[[float], float], setting: float, factor: float, target: float) -> float:
    """Where the error passes the target, on a ladder that rises by this ``factor``. Else NaN."""
    worse = math.inf
    for _ in range(MOST_RUNGS):
        if (error := error_at(setting)) <= target:
            share = math.log(target / error) / math.log(worse / error) if worse < math.inf else 0.0
            return setting / factor**share
        if worse < 100 * target and error > 0.9 * worse:  # Round-off has taken over.
            break
        worse, setting = error if math.isfinite(error) else math.inf, setting * factor
    return math.nan


def against_exponax(case: Case, run: RunFile, flow: dict[str, Any], stabilisers: list[float]) -> list[float]:
    from benchmarks.rivals import with_exponax

    side = min(TUNING_SIDES[len(run["grid"]["shape"])], run["grid"]["shape"][0])
    small, large = (
        Problem(each, **flow, stabiliser=0, first_steps=8, first_tolerance=1)
        for each in (with_side(run, side), run)
    )

    def ours(problem: Problem, tolerance: float) -> tuple[np.ndarray, float, float]:
        return timed("cuda", changed(problem.run, {"time.tolerance": tolerance, "grid.refine": False}))

    def theirs(problem: Problem, stabiliser: float, order: int, single: bool, steps: float) -> Any:
        driver.import_cupy().get_default_memory_pool().free_all_blocks()
        return with_exponax.solve(
            dataclasses.replace(problem, stabiliser=stabiliser), round(steps), order, single
        )

    references = [ours(problem, REFERENCE_TOLERANCE)[0] for problem in (small, large)]
    our_error = functools.cache(lambda tolerance: distance(ours(small, tolerance)[0], references[0]))
    their_error = functools.cache(lambda *choice: distance(theirs(small, *choice).field, references[0]))

    def best(target: float, choices: list[tuple[float, int, bool]]) -> tuple[Any, ...]:
        """With its steps. A step costs in proportion to its order, and 0.6 as much in single precision."""
        found = [(*c, setting_for(functools.partial(their_error, *c), 8, 2, target)) for c in choices]
        return min(found, key=lambda c: np.nan_to_num(c[1] * c[3] * (0.6 if c[2] else 1), nan=math.inf))

    ratios = []
    for target in TARGETS:
        stabiliser = best(target, [(each, 4, False) for each in stabilisers])[0]
        orders = (4, 3, 2) if target == TARGETS[0] else (4,)
        choice = best(target, [(stabiliser, order, single) for order in orders for single in (False, True)])
        peer, tolerance = theirs(large, *choice), setting_for(our_error, 0.1, 1 / 3, target)
        field, seconds, stepping = ours(large, tolerance)
        ratios.append(peer.seconds / seconds)
        setting = f"ETDRK{choice[1]}, S = {stabiliser}, float{32 if choice[2] else 64}, {choice[3]:.0f} steps"
        error, peer_error = (distance(each, references[1]) for each in (field, peer.field))
        cells = tolerance, error, seconds, stepping, setting, peer_error, peer.seconds
        row(case.title, target, *cells, ratios[-1])
    return ratios


def against_cores(case: Case, run: RunFile, goal: float | None) -> None:
    field, seconds, stepping = timed("cuda", run)
    if goal is None:
        return row(case.title, seconds, stepping, "", "", "", "")
    expected, on_cpu, _ = timed("cpu", run)
    inside = np.isfinite(expected)
    return row(
        case.title,
        seconds,
        stepping,
        on_cpu,
        on_cpu / seconds,
        goal,
        distance(field[inside], expected[inside]),
    )


def study(
    names: Names = None,
    examples: Annotated[bool, typer.Option(help="Compare the examples with the CPU.")] = True,
    peer: Annotated[bool, typer.Option(help="Time exponax, which needs JAX for CUDA.")] = True,
    cores: Annotated[bool, typer.Option(help="Time all the cores, and the largest run.")] = True,
    shrink: Annotated[int, typer.Option(min=1, help="Divide each side by this, for a rehearsal.")] = 1,
) -> None:
    """A first trip to a GPU: agreement with the CPU, and speed.

    Each example runs on both devices, as far as the CPU gets in two seconds, and for ten fixed steps.

    Against exponax on the same card, each side's settings for an error are found in a smaller box of the same
    spacing, and then timed at full size. Both count their copies, and neither its compiling. Our time is that
    of the whole of `heq.run`; that of the steps alone shows what the host adds.

    The exit status is 1 if anything fails or disagrees.
    """
    os.environ.setdefault("XLA_PYTHON_CLIENT_ALLOCATOR", "platform")  # JAX would keep most of the card.
    cases = [
        (case, with_side(case.run, case.run["grid"]["shape"][0] // shrink), settings)
        for case, settings in select("gpu", names)
    ]
    print(f"{choose_device('cuda')}, beside {available_cores()} cores\n")
    if examples:
        header("Example", "Share of its time", "Difference", "Tolerance", "With fixed steps", "Agrees")
        for example in EXAMPLES:
            with going_on(example.stem):
                agree(example)
    if cores:
        print()
        header("Case", "GPU (s)", "Its steps (s)", "All cores (s)", "Ratio", "Goal", "Difference")
        for case, run, settings in cases:
            if "times_the_cores" in settings:
                with going_on(case.name):
                    against_cores(case, run, settings["times_the_cores"])
    if peer:
        print()
        ours, theirs = ("Tolerance", "Error", "Time (s)", "Steps (s)"), ("exponax", "Error", "Time (s)")
        header("Case", "Target", *ours, *theirs, "Ratio")
        ratios = []
        for case, run, settings in cases:
            if "flow" in settings:
                with going_on(case.name):
                    ratios += against_exponax(case, run, settings["flow"], settings["stabilisers"])
        if ratios:
            mean = statistics.geometric_mean(ratios)
            print(f"\nThe least ratio is {min(ratios):.3g}, and the geometric mean {mean:.3g}.")
    if FAILURES:
        note(f"Failed: {', '.join(FAILURES)}")
        raise typer.Exit(1)
