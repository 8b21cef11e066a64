"""Random one-dimensional flows with logarithms, thin tails and wide mobilities, and a second solver for them.

That solver shares nothing with heqcore: finite volumes on a finer grid, stepped by SciPy.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import heqcore as heq

LENGTH, POINTS, REFINEMENT = 12.0, 64, 7


class Flow(NamedTuple):
    """c log c, with the (1 − c) log(1 − c) + χ c (1 − c) of a blend if ``chi`` is given, in a potential."""

    chi: float | None
    kappa: float
    potential: float
    conserved: bool
    mobility: str
    initial: str
    t_end: float

    def run(self, **settings):
        energy = f"c*log(c) + {self.potential}*c*cos(pi*x/6) + {self.kappa}/2*grad2(c)"
        if self.chi is not None:
            energy += f" + (1 - c)*log(1 - c) + {self.chi}*c*(1 - c)"
        model = heq.GradientFlow(energy, {"c": {"conserved": self.conserved, "mobility": self.mobility}})
        grid = heq.Grid(POINTS, LENGTH, origin=-LENGTH / 2, boundary="no_flux", tolerance=0.005)
        return heq.simulate(model, grid, self.initial, t_end=self.t_end, times=[], **settings)

    def exact(self):
        points = POINTS * REFINEMENT
        h = LENGTH / points
        x = (np.arange(points) + 0.5) * h - LENGTH / 2
        names = {"exp": np.exp, "cos": np.cos, "tanh": np.tanh, "pi": np.pi}
        mobility = compile(self.mobility, "mobility", "eval")

        def divergence(flux):
            return np.diff(flux, prepend=0, append=0) / h

        def rate(t, c):
            mu = np.log(np.maximum(c, 1e-300)) + 1 + self.potential * np.cos(np.pi * x / 6)
            mu -= self.kappa * divergence(np.diff(c) / h)
            if self.chi is not None:
                mu += self.chi * (1 - 2 * c) - np.log(np.maximum(1 - c, 1e-300)) - 1
            if not self.conserved:
                return -eval(mobility, names | {"c": c, "x": x}) * mu
            at_faces = eval(mobility, names | {"c": (c[1:] + c[:-1]) / 2, "x": x[1:] - h / 2})
            return divergence(at_faces * np.diff(mu) / h)

        start = eval(self.initial, names | {"x": x})
        solution = solve_ivp(
            rate,
            (0, self.t_end),
            start,
            "LSODA",
            [self.t_end],
            rtol=1e-8,
            atol=1e-6 * start,
            lband=2,
            uband=2,
        )
        assert solution.success, solution.message
        return solution.y[REFINEMENT // 2 :: REFINEMENT, -1]

    def error(self, result):
        """The root-mean-square error, in units of the field's larger fluctuation at the start and the end."""
        exact = self.exact()
        return float(
            np.sqrt(np.mean((result.c[-1].values - exact) ** 2)) / max(exact.std(), result.c[0].std())
        )


def draw(seed):
    generator = np.random.default_rng(seed)

    def choose(*options):
        return options[generator.integers(len(options))]

    def between(low, high):
        return round(float(generator.uniform(low, high)), 2)

    chi = choose(None, None, between(0, 3.5))
    # Half of the tails are thick enough for a run to have a chance.
    decades = choose(between(1, 5), between(1, 5), between(5, 12), between(12, 40))
    peak, span = between(0.3, 0.9), between(0, 10)
    initial = choose(
        f"{peak}*10**(-{decades}*(1 - cos(pi*x/6))/2)",
        f"{peak}*exp(-x**2/{between(0.7, 2)}) + 10**-{decades}",
        f"{peak}*(1 + cos(pi*x/6))**4/16 + 10**-{decades}",
    )
    degenerate = "c" if chi is None else "c*(1 - c)"
    mobility = choose(
        "1 + 0*c",
        degenerate,
        degenerate,
        f"c**{choose(2, 3)}",
        f"10**(-{span}*c)",
        f"10**({span}*(c - {peak}))",
        f"10**(-{span}*(1 {choose('+', '-')} cos(pi*x/6))/2)",
        f"{degenerate}*10**({span / 2}*cos(pi*x/6))",
    )
    kappa = choose(0, between(0.1, 2)) if chi is None else between(0.5, 2)
    potential, conserved = choose(0, between(-2, 2)), choose(True, True, True, False)
    return Flow(chi, kappa, potential, conserved, mobility, initial, round(10 ** between(-1.5, 1.5), 3))
