"""The choice of scheme and step: the run file's ``time`` block, checked and with its defaults filled in."""

import dataclasses
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NoReturn

import numpy as np

from heqcore.errors import InputError
from heqcore.expressions import nearest
from heqcore.schemes.formulas import EXPONENTIAL, FORMULAS, Formula
from heqcore.schemes.tableaux import Tableau, collocation, gauss, radau
from heqcore.solvers.exponential import ExponentialTable

DEFAULT_TOLERANCE = 1e-4
AUXILIARIES = ("field", "sav")
# Far beyond what double precision can use; it keeps a typing slip from filling the memory.
MAX_STAGES = 64


def step_time(n: int, dt: float) -> float:
    """The time of step ``n``, multiplied as decimals, so that three steps of 0.1 end at 0.3."""
    return float(n * Decimal(repr(float(dt))))


@dataclasses.dataclass(frozen=True)
class Method:
    """How to step; ``docs/schemes.md`` describes each setting.

    The run file's schema has checked the type and the range of each. This checks how they go together.
    """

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
        # The defaults go into the names of runs, so they are written out.
        tolerance = self.tolerance or (DEFAULT_TOLERANCE if self.adaptive else None)
        scheme = _default_scheme(tolerance) if self.scheme is None else _read_scheme(self.scheme)
        vars(self).update(scheme=scheme, tolerance=tolerance, auxiliary=self.auxiliary.strip().lower())
        if self.formula and self.predictor is None:
            vars(self).update(predictor=FORMULAS[self.scheme][1])
        self._check()

    def _check(self) -> None:
        for name in ("tolerance", "max_dt"):
            if not self.adaptive and getattr(self, name) is not None:
                _refuse(name, f"give dt for fixed steps or {name} for adaptive steps, not both")
        if self.tolerance and not 1e-14 <= self.tolerance < 1:
            _refuse("tolerance", "tolerance is relative: give one from 1e-14 to below 1")
        is_own = isinstance(self.scheme, Mapping)
        label = "a tableau of one's own" if is_own else self.scheme
        if self.adaptive and (is_own or self.formula or (self.exponential and not self.exponential.estimate)):
            _refuse("scheme", f"{label} needs dt; only gauss, radau and etdrk schemes choose their steps")
        if self.auxiliary not in AUXILIARIES:
            hint = nearest(self.auxiliary, AUXILIARIES)
            _refuse("auxiliary", f"unknown auxiliary {self.auxiliary!r}; {hint}")
        for name, unset in (("auxiliary", "field"), ("relaxation", None), ("solver_tolerance", None)):
            if self.exponential and getattr(self, name) != unset:
                _refuse(name, f"{label} has no auxiliary variable and no solve, so leave out {name}")
        if self.adaptive and self.relaxation is False:
            _refuse("relaxation", "adaptive steps always relax; give dt to turn it off")
        if self.predictor is not None and not self.formula:
            _refuse("predictor", f"{label} has no predictor; the CN and BDF schemes do")

    @property
    def adaptive(self) -> bool:
        return self.dt is None

    @property
    def formula(self) -> Formula | None:
        """The multistep formula, or None for a Runge-Kutta scheme."""
        return FORMULAS[self.scheme][0] if isinstance(self.scheme, str) and self.scheme in FORMULAS else None

    @property
    def exponential(self) -> ExponentialTable | None:
        return EXPONENTIAL.get(self.scheme) if isinstance(self.scheme, str) else None

    @property
    def tableau(self) -> Tableau | None:
        """The Butcher tableau, or None for a multistep or an exponential scheme."""
        if isinstance(self.scheme, Mapping):
            if "nodes" in self.scheme:
                return collocation(self.scheme["nodes"])
            return Tableau(np.array(self.scheme["a"]), np.array(self.scheme["b"]))
        if self.formula or self.exponential:
            return None
        return (gauss if self.scheme.startswith("gauss") else radau)((int(self.scheme[5:]) + 1) // 2)

    @property
    def is_midpoint(self) -> bool:
        """Whether it is the midpoint rule for a quadratic energy."""
        tableau = self.tableau
        return self.scheme in ("lcn", "icn") or bool(tableau and np.allclose(tableau.a, 0.5))

    def to_spec(self) -> dict[str, Any]:
        return {key: value for key, value in dataclasses.asdict(self).items() if value is not None}


def _refuse(key: str, message: str) -> NoReturn:
    raise InputError(message, f"time.{key}")


def _default_scheme(tolerance: float | None) -> str:
    return "radau7" if tolerance and tolerance < 3e-5 else "radau5"


def _read_scheme(scheme: str | Mapping[str, Any]) -> str | dict[str, Any]:
    if isinstance(scheme, Mapping):
        return _read_tableau(scheme)
    name = re.sub(r"[\s_-]", "", scheme.lower())
    if name in FORMULAS or name in EXPONENTIAL:
        return name
    match = re.fullmatch(r"(gauss|radau)([1-9][0-9]{0,8})", name)
    if not match:
        known = [*FORMULAS, *EXPONENTIAL, "gauss2", "gauss4", "gauss6", "radau1", "radau3", "radau5"]
        _refuse("scheme", f"unknown scheme {scheme!r}; {nearest(name, known)}")
    family, order = match[1], int(match[2])
    if order % 2 != (family == "radau"):
        parity = "odd" if family == "radau" else "even"
        _refuse("scheme", f"there is no {name}: {family} orders are {parity}; try {family}{order + 1}")
    if order > 2 * MAX_STAGES:
        _refuse("scheme", f"{name} has more than {MAX_STAGES} stages, which is the limit")
    return name


def _read_tableau(given: Mapping[str, Any]) -> dict[str, Any]:
    if set(given) not in ({"nodes"}, {"a", "b"}, {"a", "b", "c"}):
        _refuse("scheme", "a scheme of one's own has the keys a and b (c is optional), or only nodes")
    stages = len(given["nodes" if "nodes" in given else "b"])
    if not 1 <= stages <= MAX_STAGES:
        _refuse("scheme", f"a tableau has from 1 to {MAX_STAGES} stages, not {stages}")
    if "nodes" in given:
        nodes = np.sort(given["nodes"])
        if (np.diff(nodes) <= 1e-8).any() or nodes[0] < 0 or nodes[-1] > 1:
            _refuse("scheme.nodes", "nodes must be distinct and lie in [0, 1]")
        return dict(given)
    a, b = given["a"], given["b"]
    if [len(row) for row in a] != [stages] * stages:
        _refuse("scheme.a", f"the tableau's a must be a list of {stages} rows of {stages} numbers")
    if not abs(sum(b) - 1) < 1e-6:
        _refuse("scheme.b", f"the weights b must sum to 1, not {sum(b):.9g}")
    c = given.get("c")
    if c is not None and (len(c) != stages or not np.allclose(c, np.sum(a, axis=1), atol=1e-6)):
        _refuse("scheme.c", f"c must hold the {stages} row sums of a")
    return {"a": a, "b": b}
