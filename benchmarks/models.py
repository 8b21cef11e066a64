"""heqcore against the strongest simple code, on many kinds of model."""

import json
import math
import os
import statistics
import subprocess
import tempfile
import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from benchmarks.cases import Case, Names, RunFile, changed, select
from benchmarks.commands import HEQ
from benchmarks.timing import FOLDER, Point, cached, header, note, row, seconds_at, simulate, use_one_core
from heqcore.kernels import compile_seconds

TARGETS = (1e-3, 1e-6)
TOLERANCES = (1e-1, 3e-2, 1e-2, 1e-3, 1e-4, 2e-5, 3e-6, 5e-7, 1e-7)
REFERENCE_TOLERANCE = 1e-8
# A run of ours is repeated while all its repeats have taken under so many seconds.
SHORT, REPEATS = 0.3, 3
# NumPy is timed in several runs of about so many seconds.
SAMPLE, SAMPLES = 0.05, 3
RATIOS = "Ratio to the strongest", "To plain NumPy", "To NumPy with adaptive ETDRK4 too"
ROWS = FOLDER / "models"


class Size(StrEnum):
    small = "small"
    large = "large"


class Half(StrEnum):
    tuned = "tuned"
    judged = "judged"


PATIENCE = {Size.small: 0.8, Size.large: 1.2}


def sized(case: Case, size: str) -> RunFile:
    """The large run file is the small one with further changes."""
    settings = case.studies["models"]
    common = {"grid.refine": False, "output": {"times": []}, "time.tolerance": None}
    run = changed(changed(case.run, common), settings.get("small", {}))
    return changed(run, settings["large"]) if size == Size.large else run


def states(run: RunFile, tolerance: float) -> np.ndarray:
    """The first and the last, with a row for each field that is not in equilibrium. NaN if it failed."""
    result = simulate(changed(run, {"time.tolerance": tolerance}))
    fields = run["model"].get("fields", {"phi": {}})
    moving = [result[name].values for name, field in fields.items() if not field.get("equilibrium")]
    rows = np.concatenate([each.reshape(len(each), -1, *run["grid"]["shape"]) for each in moving], axis=1)
    return rows if result.status == "completed" else np.full_like(rows, np.nan)


def error_of(fields: np.ndarray, reference: np.ndarray) -> float:
    """The RMS difference within any mask, over the RMS fluctuation of the fields about their own means."""
    inside = ~np.isnan(reference[0])
    exact = reference[:, inside]
    return float(np.sqrt(np.mean((fields[:, inside] - exact) ** 2) / exact.var(axis=1).mean()))


def _timed(run: RunFile, tolerance: float) -> tuple[np.ndarray, float]:
    times: list[float] = []
    for _ in range(REPEATS):
        compiled, began = compile_seconds(), time.process_time()
        final = states(run, tolerance)[-1]
        times.append(time.process_time() - began)
        if sum(times) > SHORT and compile_seconds() - compiled < 0.05 * times[-1]:
            break
    return final, min(times)


def _our_ladder(run: RunFile, reference: np.ndarray) -> list[Point]:
    points: list[Point] = []
    for tolerance in TOLERANCES:
        final, seconds = _timed(run, tolerance)
        points.append(Point(tolerance, error_of(final, reference), seconds))
        note(f"  heqcore at {tolerance:g}: error {points[-1].error:.1e}, {seconds:.3f} s")
        if points[-1].error <= min(TARGETS):
            break
    return points


def _cold_seconds(run: RunFile) -> float:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "run.json")).write_text(json.dumps(run))
        command = [*HEQ, "run", file, "-o", Path(folder, "run.zarr"), "--threads", "1"]
        variables, began = os.environ | {"HEQCORE_CACHE": str(Path(folder, "kernels"))}, time.perf_counter()
        subprocess.run(command, env=variables, check=True, capture_output=True)
        return time.perf_counter() - began


def rivals_for(run: RunFile, initial: np.ndarray, final: np.ndarray) -> dict[str, Any]:
    from benchmarks.rivals import differences, exponential
    from benchmarks.rivals.flow import Flow

    return (differences if "mask" in run["grid"] else exponential).methods(Flow(run), initial, final)


def measure(case: Case, size: str, patience: float, cold: bool) -> list[dict[str, Any]]:
    """A row for each target. A rival's entry has its seconds, and whether they are extrapolated."""
    from benchmarks.rivals.tuning import Search

    run, key = sized(case, size), f"models_{case.name}_{size}"
    initial, final = cached(
        key, (run, REFERENCE_TOLERANCE), lambda: states(run, REFERENCE_TOLERANCE), masked=True
    )
    ours, shape = _our_ladder(run, final), "×".join(map(str, run["grid"]["shape"]))
    about = {"case": case.name, "half": case.studies["models"]["half"], "size": size, "shape": shape}
    about["setting up"] = _timed(changed(run, {"time.t_end": 1e-12 * run["time"]["t_end"]}), TOLERANCES[0])[1]
    rows = [
        about | {"error": target, "ours": seconds_at(ours, target), "compiled": {}, "numpy": {}}
        for target in TARGETS
    ]
    closest, paces = math.inf, {}
    for name, method in rivals_for(run, initial, final).items():
        search = Search(method, lambda fields: error_of(fields, final), patience)
        estimates = search.least_works(TARGETS)
        closest = min(closest, *(trial.error for trial in search.trials.values()))
        paces["compiled"] = search.pace
        if method.in_numpy:  # Adaptive steps are given the pace of the fixed ones.
            near, work = estimates[0].near, max(2, SAMPLE / 3 / search.pace)
            with np.errstate(all="ignore"):
                samples = [method.in_numpy(near.effort, near.stabiliser, work) for _ in range(SAMPLES)]
            paces["numpy"] = min(sample.seconds / sample.work for sample in samples)
        for entry, (work, extrapolated, near) in zip(rows, estimates, strict=True):
            found = f"error {near.error:.1e} for {near.work:.0f} with the stabiliser {near.stabiliser:g}"
            note(f"  {name} to {entry['error']:g}: work {work:.0f}, from {found}")
            for kind, pace in paces.items():
                entry[kind][name] = work * pace, extrapolated
    for entry in rows:
        entry["confirmed"] = closest
        if cold and (met := [point.setting for point in ours if point.error <= entry["error"]]):
            entry["cold"] = _cold_seconds(changed(run, {"time.tolerance": met[0]}))
    return rows


def _marked(seconds: float, extrapolated: bool) -> str:
    return f"{'≥' * extrapolated}{seconds:.3g}"


def _best(entry: dict[str, Any]) -> list[tuple[float, bool]]:
    """The rival's time for each of the ``RATIOS``."""
    plain = entry["numpy"]
    fixed = min(each for name, each in plain.items() if name != "adaptive ETDRK4")
    return [min(*entry["compiled"].values(), *plain.values()), fixed, min(plain.values())]


def report(rows: list[dict[str, Any]]) -> None:
    times = "heqcore (s)", "Of that, setting up", "Compiled rivals (s)", "NumPy rivals (s)"
    header("Problem", "Half", "Grid", "Error", *times, *RATIOS, "Confirmed to", "Cold heq run (s)")
    ratios: dict[tuple[str, str, str], list[list[float]]] = {}
    for entry in rows:
        ours, error, half = entry["ours"], f"{entry['error']:.0e}", entry["half"]
        rivals = (
            ", ".join(f"{name} {_marked(*each)}" for name, each in entry[kind].items())
            for kind in ("compiled", "numpy")
        )
        row(
            *(entry["case"], half, entry["shape"], error, ours if ours < math.inf else "not reached"),
            *(entry["setting up"], *rivals, *(_marked(seconds / ours, far) for seconds, far in _best(entry))),
            *(f"{entry['confirmed']:.0e}", entry.get("cold", "")),
        )
        for group in ((half, entry["size"], error), (half, "all", "all"), ("both", "all", "all")):
            ratios.setdefault(group, []).append([seconds / ours for seconds, _ in _best(entry)])
    print("\nA ratio is the rival's time over ours. ≥ marks an extrapolation in the rival's favour.")
    print("Each range is followed by the geometric mean.\n")
    header("Half", "Size", "Error", "Rows", *RATIOS)
    for group, lists in sorted(ratios.items(), reverse=True):
        columns = list(zip(*lists, strict=True))
        means = [statistics.geometric_mean(each) if min(each) else 0.0 for each in columns]
        cells = (f"{min(c):.3g} to {max(c):.3g}; {mean:.3g}" for c, mean in zip(columns, means, strict=True))
        row(*group, len(lists), *cells)


def study(
    names: Names = None,
    size: Annotated[Size, typer.Option(help="Of the problems.")] = Size.small,
    half: Annotated[Half | None, typer.Option(help="Only these problems.")] = None,
    cold: Annotated[bool, typer.Option(help="Also time `heq run`, with no kernel cached.")] = False,
    patience: Annotated[
        float | None, typer.Option(min=0.01, help="Seconds for a rival's longest run.")
    ] = None,
    summary: Annotated[bool, typer.Option(help="Run nothing, and show the kept rows of both sizes.")] = False,
) -> None:
    """Time to errors of 1e-3 and 1e-6 on many kinds of model, against the strongest simple code.

    Half of the problems are for tuning the solver, and half only for judging it. All solvers have one thread
    and the same discrete equations. Times are processor times, without compiling. An error is the RMS
    distance of the final fields from a reference, over their RMS fluctuation. The reference is heqcore's at a
    tolerance of 1e-8, and "confirmed to" is how near the closest run of a rival came to it.

    heqcore's time is that of a whole `heq.run` with the default scheme, interpolated on a ladder of
    tolerances. The rivals are a stabilised ETDRK4 with fixed or adaptive steps, and within a mask Euler, RK4
    and Runge-Kutta-Chebyshev. They run on heqcore's kernels, each with the best stabiliser that is found for
    each error. A rival's time is its count of steps times its best time for one, without setting up. NumPy
    takes the same steps as the compiled code, so it is timed on a few. "Plain NumPy" leaves out adaptive
    ETDRK4, whose steps in NumPy are charged nothing for their control or their changing coefficients.

    Where a rival would exceed its patience, its steps are extrapolated at its nominal order, or at its
    measured one if that is higher. The rows are kept in results/benchmarks/models, so several processes can
    share the problems.
    """
    cases = [case for case, settings in select("models", names) if half in (None, settings["half"])]
    if not summary:
        use_one_core(pin=False)
        ROWS.mkdir(parents=True, exist_ok=True)
        for case in cases:
            note(f"{case.name}, {size}")
            began = time.process_time()
            rows = measure(case, size, patience or PATIENCE[size], cold)
            (ROWS / f"{case.name}_{size}.json").write_text(json.dumps(rows))
            note(f"  {time.process_time() - began:.1f} s in all")
    files = [ROWS / f"{case.name}_{each}.json" for case in cases for each in (Size if summary else [size])]
    if missing := [file.stem for file in files if not file.exists()]:
        note(f"Not measured yet: {', '.join(missing)}")
    report([entry for file in files if file.exists() for entry in json.loads(file.read_text())])
