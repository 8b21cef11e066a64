"""The choice of scheme and step: the run file's ``time`` block, checked and with its defaults filled in."""

import dataclasses
import functools
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from heqcore.errors import InputError
from heqcore.expressions import nearest, number
from heqcore.schemes.formulas import FORMULAS, Formula
from heqcore.schemes.tableaux import Tableau, collocation, gauss, radau

DEFAULT_TOLERANCE = 1e-4
# Far beyond what double precision can use; it keeps a typing slip from filling the memory.
MAX_STAGES = 64


def step_time(n: int, dt: float) -> float:
    """The time of step ``n``, multiplied as decimals, so that three steps of 0.1 end at 0.3."""
    return float(n * Decimal(repr(float(dt))))


@dataclasses.dataclass(frozen=True)
class Method:
    """How to step; ``docs/schemes.md`` describes each setting."""

    scheme: Any = None
    dt: float | None = None
    tolerance: float | None = None
    auxiliary: str = "field"
    relaxation: bool | None = None
    predictor: int | None = None
    predictor_sweeps: int = 5
    predictor_tolerance: float = 1e-12
    solver_tolerance: float | None = None
    max_dt: float | None = None

    def __post_init__(self) -> None:
        put = functools.partial(object.__setattr__, self)
        for name in ("dt", "tolerance", "solver_tolerance", "max_dt"):
            if getattr(self, name) is not None:
                put(name, _number(name, getattr(self, name)))
                _require(
                    getattr(self, name) > 0, name, f"{name} must be positive, not {getattr(self, name):g}"
                )
        for name in ("tolerance", "max_dt"):
            unused = self.adaptive or getattr(self, name) is None
            _require(unused, name, f"give dt for fixed steps or {name} for adaptive steps, not both")
        if self.adaptive:
            put("tolerance", self.tolerance or DEFAULT_TOLERANCE)
            _require(
                1e-14 <= (self.tolerance or 0) < 1,
                "tolerance",
                "tolerance is relative: give one from 1e-14 to below 1",
            )
        _require((self.solver_tolerance or 0) < 1, "solver_tolerance", "solver_tolerance must be below 1")

        put("scheme", _default_scheme(self.tolerance) if self.scheme is None else _read_scheme(self.scheme))
        controllable = isinstance(self.scheme, str) and self.scheme not in FORMULAS
        label = self.scheme if isinstance(self.scheme, str) else "a tableau of one's own"
        _require(
            controllable or not self.adaptive,
            "scheme",
            f"{label} needs dt; only gauss and radau schemes choose their steps",
        )

        put("auxiliary", str(self.auxiliary).strip().lower())
        choices = ("field", "sav")
        _require(
            self.auxiliary in choices,
            "auxiliary",
            f"unknown auxiliary {self.auxiliary!r}; {nearest(self.auxiliary, choices)}",
        )
        _require(self.relaxation in (None, True, False), "relaxation", "relaxation must be true or false")
        _require(
            self.relaxation is not False or not self.adaptive,
            "relaxation",
            "adaptive steps always relax; give dt to turn it off",
        )

        if self.formula is None:
            _require(
                self.predictor is None, "predictor", f"{label} has no predictor; the CN and BDF schemes do"
            )
        else:
            put("predictor", FORMULAS[self.scheme][1] if self.predictor is None else self.predictor)
            _require(
                self.predictor in (1, 2, 3),
                "predictor",
                f"predictor is case 1, 2 or 3, not {self.predictor!r}",
            )
        sweeps = _number("predictor_sweeps", self.predictor_sweeps)
        _require(
            sweeps >= 0 and sweeps.is_integer(),
            "predictor_sweeps",
            "predictor_sweeps must be a whole number, 0 or more",
        )
        put("predictor_sweeps", int(sweeps))
        put("predictor_tolerance", _number("predictor_tolerance", self.predictor_tolerance))
        _require(
            self.predictor_tolerance >= 0, "predictor_tolerance", "predictor_tolerance must not be negative"
        )

    @property
    def adaptive(self) -> bool:
        return self.dt is None

    @property
    def formula(self) -> Formula | None:
        """The multistep formula, or None for a Runge-Kutta scheme."""
        return FORMULAS[self.scheme][0] if isinstance(self.scheme, str) and self.scheme in FORMULAS else None

    @property
    def tableau(self) -> Tableau | None:
        """The Butcher tableau, or None for a multistep scheme."""
        if isinstance(self.scheme, Mapping):
            if "nodes" in self.scheme:
                return collocation(self.scheme["nodes"])
            return Tableau(np.array(self.scheme["a"]), np.array(self.scheme["b"]))
        if self.formula:
            return None
        return (gauss if self.scheme.startswith("gauss") else radau)((int(self.scheme[5:]) + 1) // 2)

    @property
    def is_midpoint(self) -> bool:
        """Whether it is the midpoint rule for a quadratic energy."""
        tableau = self.tableau
        return self.scheme in ("lcn", "icn") or bool(tableau and np.allclose(tableau.a, 0.5))

    def to_spec(self) -> dict[str, Any]:
        return {key: value for key, value in dataclasses.asdict(self).items() if value is not None}


def _require(condition: Any, key: str, message: str) -> None:
    if not condition:
        raise InputError(message, f"time.{key}")


def _number(key: str, value: Any) -> float:
    try:
        return number(value)
    except InputError as error:
        raise InputError(f"{key}: {error}", f"time.{key}") from None


def _default_scheme(tolerance: float | None) -> str:
    return "radau7" if tolerance and tolerance < 3e-5 else "radau5"


def _read_scheme(scheme: Any) -> str | dict[str, Any]:
    if isinstance(scheme, Mapping):
        return _read_tableau(scheme)
    _require(isinstance(scheme, str), "scheme", "scheme is a name, a tableau {a, b}, or collocation {nodes}")
    name = re.sub(r"[\s_-]", "", scheme.lower())
    if name in FORMULAS:
        return name
    match = re.fullmatch(r"(gauss|radau)([1-9][0-9]{0,8})", name)
    if not match:
        known = [*FORMULAS, "gauss2", "gauss4", "gauss6", "radau1", "radau3", "radau5"]
        raise InputError(f"unknown scheme {scheme!r}; {nearest(name, known)}", "time.scheme")
    family, order = match[1], int(match[2])
    parity = "odd" if family == "radau" else "even"
    _require(
        order % 2 == (family == "radau"),
        "scheme",
        f"there is no {name}: {family} orders are {parity}; try {family}{order + 1}",
    )
    _require(
        order <= 2 * MAX_STAGES, "scheme", f"{name} has more than {MAX_STAGES} stages, which is the limit"
    )
    return name


def _read_tableau(given: Mapping[str, Any]) -> dict[str, Any]:
    entries = {
        str(key).lower(): np.array(value, dtype=object) for key, value in given.items() if value is not None
    }
    _require(
        set(entries) in ({"nodes"}, {"a", "b"}, {"a", "b", "c"}),
        "scheme",
        "a scheme of one's own has the keys a and b (c is optional), or only nodes",
    )
    stages = entries["nodes" if "nodes" in entries else "b"].size
    _require(
        1 <= stages <= MAX_STAGES, "scheme", f"a tableau has from 1 to {MAX_STAGES} stages, not {stages}"
    )
    for key, entry in entries.items():
        shape, words = ((stages, stages), f"{stages} rows of {stages}") if key == "a" else ((stages,), stages)
        _require(
            entry.shape == shape, f"scheme.{key}", f"the tableau's {key} must be a list of {words} numbers"
        )
        entries[key] = np.reshape([_number(f"scheme.{key}", value) for value in entry.flat], shape)
    if "nodes" in entries:
        nodes = entries["nodes"]
        apart = np.diff(np.sort(nodes)).min(initial=1) > 1e-8
        _require(
            apart and 0 <= nodes.min() <= nodes.max() <= 1,
            "scheme.nodes",
            "nodes must be distinct and lie in [0, 1]",
        )
        return {"nodes": nodes.tolist()}
    a, b = entries["a"], entries["b"]
    _require(abs(b.sum() - 1) < 1e-6, "scheme.b", f"the weights b must sum to 1, not {b.sum():.9g}")
    _require(
        np.allclose(entries.get("c", a.sum(axis=1)), a.sum(axis=1), atol=1e-6),
        "scheme.c",
        "c must hold the row sums of a",
    )
    return {"a": a.tolist(), "b": b.tolist()}
