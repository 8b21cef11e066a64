"""The stabilised ETDRK4 of etdrk4.py for any flow that modes.py can plan: compiled, and in plain NumPy."""

import functools
import math
import time
from collections import defaultdict
from typing import Any

import numpy as np

from benchmarks.rivals.etdrk4 import growth, phis, stage, step_error
from benchmarks.rivals.flow import DEVICE, Flow, Formulas, Method, Outcome
from benchmarks.rivals.modes import Forward, Inverse, Plan, Planner, Points, Sum
from heqcore.kernels import Kernel, Operation, compile_seconds, perform

STABILISERS = (0.0, 0.15, 0.3, 0.45, 0.6, 0.8, 1.0)
# Round-off seeds a part of the spectrum that stands for no real field. It is cleared after growing by e^this.
HIDDEN_GROWTH = 10
# An adaptive run is given up when its step falls below this share of the whole time.
LEAST_STEP = 1e-11


@Kernel
def _coefficients(out: Any, rate: Any, gain: Any, *, dt: Any) -> None:
    g = dt * gain[()]
    (half, h1, h2, _), (whole, p1, p2, p3) = phis(dt * rate[()] / 2), phis(dt * rate[()])
    out[...] = [half, g * h1 / 2, g * h2, whole, g * p1, 2 * g * p2, g * (4 * p3 - p2)]


@Kernel
def _points(*rows: Any, formulas: Formulas, numbers: Any) -> None:
    count = len(formulas.inputs)
    results = formulas.traced([row[()] for row in rows[:count]], numbers[: len(formulas.numbers)])
    for row, result in zip(rows[count:], results, strict=True):
        row[...] = result


@Kernel
def _sum(out: Any, *rows: Any) -> None:
    out[...] = sum(factor[()] * source[()] for factor, source in zip(rows[::2], rows[1::2], strict=True))


def _is_alias(factors: dict[str, Any]) -> bool:
    return len(factors) == 1 and isinstance(factor := next(iter(factors.values())), float) and factor == 1


class Compiled:
    """Each operation is bound once, to arrays that stay."""

    def __init__(self, planner: Planner, share: float) -> None:
        self._flow, self._plan = planner.flow, (plan := planner.plan(share))
        self._space = space = planner.space
        count, size = len(plan.forces), space.size
        self._spectra: dict[str, np.ndarray] = defaultdict(lambda: DEVICE.rows((), size))
        self._values: dict[Any, np.ndarray] = defaultdict(lambda: DEVICE.rows((), space.points))
        self._factors: dict[int, np.ndarray] = {}
        self._symbols = [tuple(map(space.flat, pair)) for pair in zip(plan.rates, plan.gains, strict=True)]
        self._fastest = max(np.max(rate) for rate in plan.rates)
        self._coefficients = DEVICE.rows((count, 7), size)
        self._states, self._forces = DEVICE.rows((2, count), size), DEVICE.rows((5, count), size)
        self._fields, self._weights = DEVICE.rows((count,), space.points), space.weights.copy()
        self._weights[0] = 0
        self._first_force = self._bind(plan.instructions, self._states[0], self._forces[0])
        self._steps = [self._bind_step(0), self._bind_step(1)]
        cells = dict(enumerate(self._fields))
        self._values |= cells
        inverses, forwards = [Inverse(f, f"u{f}") for f in cells], [Forward(f"u{f}", f) for f in cells]
        self._unload = [self._bind([*plan.to_fields, *inverses], state) for state in self._states]
        self._load = [self._bind([*forwards, *plan.from_fields], w, aliases=False) for w in self._states]

    def _bind_sum(self, out: np.ndarray, terms: list[tuple[Any, np.ndarray]]) -> list[Operation]:
        space = self._space
        if not any(np.iscomplexobj(factor) for factor, _ in terms):
            for factor, _ in terms:
                self._factors.setdefault(id(factor), space.flat(factor))
            rows = [row for factor, source in terms for row in (self._factors[id(factor)], source)]
            return [_sum.bind(out, *rows, device=DEVICE).run]
        modes, spare, operations = space._view(out), space._view(self._spectra["spare"]), []
        for index, (factor, source) in enumerate(terms):
            target = spare if index else modes
            operations.append(functools.partial(np.multiply, factor, space._view(source), target))
            operations += [functools.partial(np.add, modes, spare, modes)] * bool(index)
        return operations

    def _bind(self, instructions: list[Any], state: Any, forces: Any = (), aliases: bool = True) -> Operation:
        space, values, operations = self._space, self._values, []
        own = {f"w{f}": row for f, row in enumerate(state)}
        own |= dict(zip(self._plan.forces, forces, strict=False))

        def spectrum(name: str) -> np.ndarray:
            return own[name] if name in own else self._spectra[name]

        for instruction in instructions:
            match instruction:
                case Sum(out, factors) if aliases and _is_alias(factors):
                    own[out] = spectrum(*factors)
                case Sum(out, factors):
                    operations += self._bind_sum(
                        spectrum(out), [(f, spectrum(n)) for n, f in factors.items()]
                    )
                case Inverse(out, source, derivative, face):
                    operations += space.bind_inverse(spectrum(source), values[out], derivative, face)
                case Forward(out, source, derivative, face, add):
                    operations += space.bind_forward(values[source], spectrum(out), derivative, add, face)
                case Points(outs, formulas):
                    rows = [values[symbol] for symbol in (*formulas.inputs, *outs)]
                    numbers = np.append(self._plan.numbers, 0.0)
                    operations.append(
                        _points.bind(*rows, formulas=formulas, numbers=numbers, device=DEVICE).run
                    )
        return DEVICE.chain(operations)

    def _bind_step(self, now: int) -> tuple[Operation, list[Any]]:
        old, new, operations = self._states[now], self._states[1 - now], []
        forces = [self._forces[index] for index in (4 * now, 1, 2, 3, 4 - 4 * now)]
        for count in range(1, 5):
            rows = zip(new, old, self._coefficients, *forces[:count], strict=True)
            operations += [stage.bind(*each, device=DEVICE).run for each in rows]
            operations.append(self._bind(self._plan.instructions, new, forces[count]))
        rows = zip(new, self._coefficients[:, -1], forces[3], forces[4], strict=True)
        return DEVICE.chain(operations), [
            step_error.bind(*each, self._weights, device=DEVICE) for each in rows
        ]

    def _set_step(self, dt: float) -> None:
        for out, symbols in zip(self._coefficients, self._symbols, strict=True):
            _coefficients(out, *symbols, dt=dt, device=DEVICE)

    def solve(self, initial: np.ndarray, steps: int, tolerance: float | None = None) -> Outcome:
        """So many equal ``steps``, or with a ``tolerance`` adaptive ones that start at that size."""
        t_end, compiled, began = self._flow.t_end, compile_seconds(), time.process_time()
        self._fields[...] = initial.reshape(self._fields.shape)
        perform([self._load[0], self._first_force])
        now, t, dt, made_for, cleared, tried = 0, 0.0, t_end / steps, 0.0, 0.0, 0
        while t < t_end * (1 - 1e-10) and dt > LEAST_STEP * t_end:
            if (dt := min(dt, t_end - t) if tolerance else dt) != made_for:
                self._set_step(made_for := dt)
            (step, checks), tried, error = self._steps[now], tried + 1, 0.0
            step()
            if tolerance:
                perform(check.run for check in checks)
                squares, size = (sum(check.results[name] for check in checks) for name in ("error", "size"))
                error = math.sqrt(squares / size) / tolerance
            elif not math.isfinite(self._states[1 - now, 0, 2]):
                break
            if error <= 1:
                now, t = 1 - now, t + dt
                if (t - cleared) * self._fastest > HIDDEN_GROWTH:
                    perform([self._unload[now], self._load[now]])
                    cleared = t
            dt *= growth(error) if tolerance else 1.0
        self._unload[now]()
        if t < t_end * (1 - 1e-10):
            return Outcome(np.full_like(initial, np.nan), tried if tolerance else steps, math.inf)
        seconds = time.process_time() - began if compile_seconds() == compiled else math.inf
        return Outcome(self._fields.reshape(initial.shape).copy(), tried, seconds)


def _interpret(
    planner: Planner, plan: Plan, instructions: list[Any], known: dict[Any, Any]
) -> dict[Any, Any]:
    transforms = planner.transforms
    for instruction in instructions:
        match instruction:
            case Sum(out, factors):
                terms = [known[n] if _is_alias({n: f}) else f * known[n] for n, f in factors.items()]
                known[out] = sum(terms[1:], terms[0])
            case Inverse(out, source, derivative, face):
                known[out] = transforms.inverse(known[source], derivative, face)
            case Forward(out, source, derivative, face, add):
                modes = transforms.forward(known[source], derivative, face)
                known[out] = np.add(modes, known[out], out=modes) if add else modes
            case Points(outs, formulas):
                numbers = plan.numbers[: len(formulas.numbers)].tolist()
                results = formulas.in_numpy(*(known[symbol] for symbol in formulas.inputs), *numbers)
                known.update(zip(outs, results, strict=True))
    return known


def _numpy_phis(z: np.ndarray) -> list[np.ndarray]:
    near = [sum(z**j / math.factorial(j + 3) for j in range(10))]
    far = [np.exp(z)]
    for order in range(3):
        near.insert(0, 1 / math.factorial(2 - order) + z * near[0])
        far.append((far[-1] - 1 / math.factorial(order)) / np.where(z == 0, 1.0, z))
    return [np.where(np.abs(z) < 0.25, *pair) for pair in zip(near, far, strict=True)]


def in_numpy(planner: Planner, share: float, initial: np.ndarray, dt: float, steps: int) -> Outcome:
    """Only the steps are timed. Each field is an array of its own, which suits the caches."""
    plan, transforms, fields = planner.plan(share), planner.transforms, range(len(initial))
    known = _interpret(
        planner, plan, plan.from_fields, {f"u{f}": transforms.forward(initial[f]) for f in fields}
    )
    state, tables = [known[f"w{f}"] for f in fields], []
    for rate, gain, w in zip(plan.rates, plan.gains, state, strict=True):
        (half, h1, h2, _), (whole, p1, p2, p3) = _numpy_phis(dt * rate / 2), _numpy_phis(dt * rate)
        weights = h1 / 2, h2, p1, 2 * p2, 2 * p2 - 4 * p3, 4 * p3 - p2
        table = half, whole, *(dt * gain * each for each in weights)
        tables.append([np.broadcast_to(each, w.shape).astype(w.dtype) for each in table])
    half, whole, half1, half2, first, second, middle, last = zip(*tables, strict=True)

    def forces(state: list[np.ndarray]) -> list[np.ndarray]:
        known = _interpret(planner, plan, plan.instructions, {f"w{f}": state[f] for f in fields})
        return [known[name] for name in plan.forces]

    forces(state)
    began = time.process_time()
    for _ in range(steps):
        n1 = forces(state)
        a = [half[f] * state[f] + half1[f] * n1[f] for f in fields]
        gap2 = [n - n1[f] for f, n in enumerate(forces(a))]
        gap3 = [n - n1[f] for f, n in enumerate(forces([a[f] + half2[f] * gap2[f] for f in fields]))]
        c = [whole[f] * state[f] + first[f] * n1[f] for f in fields]
        n4 = forces([c[f] + second[f] * gap3[f] for f in fields])
        state = [c[f] + middle[f] * (gap2[f] + gap3[f]) + last[f] * (n4[f] - n1[f]) for f in fields]
    seconds = time.process_time() - began
    known = _interpret(planner, plan, plan.to_fields, {f"w{f}": state[f] for f in fields})
    return Outcome(np.array([transforms.inverse(known[f"u{f}"]) for f in fields]), steps, seconds)


def methods(flow: Flow, initial: np.ndarray, final: np.ndarray) -> dict[str, Method]:
    """The ``final`` state only shows what range of curvatures the stabiliser has to meet."""
    planner = Planner(flow, [initial, final])
    compiled = functools.lru_cache(maxsize=3)(functools.partial(Compiled, planner))

    def fixed(effort: float, share: float) -> Outcome:
        return compiled(share).solve(initial, round(effort))

    def adaptive(effort: float, share: float) -> Outcome:
        return compiled(share).solve(initial, 10_000, effort**-4)

    def plain(effort: float, share: float, most_work: float) -> Outcome:
        return in_numpy(planner, share, initial, flow.t_end / round(effort), round(min(effort, most_work)))

    return {
        "ETDRK4": Method(fixed, 4, 4, STABILISERS, plain),
        "adaptive ETDRK4": Method(adaptive, 4, 2, STABILISERS),
    }
