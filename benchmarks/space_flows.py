"""Random flows of ten kinds, for the study of the error in space.

Lengths are in units of a flow's finest feature, such as an interface's ε. Starts are smooth and not chaotic,
so that a run converges point by point.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.cases import RunFile

Random = np.random.Generator
WELL = "(u^2 - 1)^2/4 + grad2(u)/2"


def _between(random: Random, low: float, high: float) -> float:
    """Evenly in the logarithm, to three digits."""
    return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")


def _flow(
    energy: str, fields: dict, length: list[float], initial: object, t_end: float, **grid: str
) -> RunFile:
    model = {"free_energy": energy, "fields": fields}
    return {"model": model, "grid": {"length": length, **grid}, "initial": initial, "time": {"t_end": t_end}}


def _method(random: Random) -> dict[str, str]:
    return {"method": "finite_volume"} if random.random() < 0.35 else {}


def front(random: Random) -> RunFile:
    force, start = _between(random, 2e-4, 5e-2), f"tanh(({_between(random, 10, 16)} - x)/sqrt(2))"
    t_end = _between(random, 3, 20) / (2.1 * force)
    return _flow(f"{WELL} - {force}*u", {"u": {}}, [50], start, t_end, boundary="no_flux", **_method(random))


def droplet(random: Random) -> RunFile:
    radius, aspect = _between(random, 8, 12), _between(random, 1, 1.3)
    start = f"tanh(({radius} - hypot((x - 16.3)*{aspect}, y - 15.8))/sqrt(2))"
    t_end = _between(random, 0.3, 0.7) * radius**2 / (2 * aspect)
    return _flow(WELL, {"u": {}}, [32, 32], start, t_end, **_method(random))


def rounding(random: Random) -> RunFile:
    start = f"tanh((12 - hypot(x*{_between(random, 1.4, 2)}, y))/sqrt(2))"
    fields, t_end = {"u": {"conserved": True}}, _between(random, 100, 3000)
    return _flow(WELL, fields, [20, 20], start, t_end, boundary="no_flux", **_method(random))


def crystal(random: Random) -> RunFile:
    energy = f"(u + lap(u))^2/2 - {_between(random, 0.28, 0.36)}*u^2/2 + u^4/4"
    start = "0.27 + 0.3*exp(-((x - 14)^2 + (y - 12)^2)/30)*(cos(sqrt(3)/2*x)*cos(y/2) - cos(y)/2)"
    length = [16 * np.pi / np.sqrt(3), 8 * np.pi]
    return _flow(energy, {"u": {"conserved": True}}, length, start, _between(random, 30, 200))


def stripes(random: Random) -> RunFile:
    energy = (
        f"(u + lap(u))^2/2 - {_between(random, 0.2, 0.8)}*u^2/2 - {_between(random, 0.01, 0.2)}*u^3 + u^4/4"
    )
    return _flow(energy, {"u": {}}, [80], "0.4*exp(-((x - 40)/5)^2)*cos(x)", _between(random, 5, 25))


def blend(random: Random) -> RunFile:
    energy = f"c*log(c) + (1 - c)*log(1 - c) + {_between(random, 2.6, 3.6)}*c*(1 - c) + grad2(c)"
    start = f"0.5 + {_between(random, 0.05, 0.3)}*cos(pi*x/{random.integers(2, 5)}/4) + 0.03*cos(pi*x/24)"
    fields = {"c": {"conserved": True, "mobility": "c*(1 - c)"}}
    return _flow(
        energy, fields, [48], start, _between(random, 50, 1000), boundary="no_flux", **_method(random)
    )


def precipitate(random: Random) -> RunFile:
    energy = "(c - p^2*(3 - 2*p))^2 + 2*p^2*(1 - p)^2 + grad2(p)"
    solid = "(1 + tanh((8 - x)/sqrt(2)))/2"
    start = {"p": solid, "c": f"{solid} + (1 - {solid})*{_between(random, 0.05, 0.3)}"}
    fields, t_end = {"c": {"conserved": True}, "p": {}}, _between(random, 100, 3000)
    return _flow(energy, fields, [60], start, t_end, boundary="no_flux", **_method(random))


def film(random: Random) -> RunFile:
    start = f"{_between(random, 0.5, 2)}*sin(pi*x/12)*sin(pi*y/12) + 0.3*cos(pi*x/6 + 1)"
    return _flow("(grad2(u) - 1)^2/4 + lap(u)^2/2", {"u": {}}, [24, 24], start, _between(random, 20, 200))


def wetting(random: Random) -> RunFile:
    """A drop spreads on a flat wall, or a front crosses a funnel."""
    if random.random() < 0.5:
        start, t_end = f"tanh(({_between(random, 9, 12)} - x)/sqrt(2))", _between(random, 30, 80)
        return _flow(WELL, {"u": {}}, [20, 12], start, t_end, boundary="no_flux", mask="y < 5 + x/3")
    start, t_end = "tanh((9 - hypot(x, y))/sqrt(2))", _between(random, 10, 30)
    walls = {"y_low": {"energy": f"{_between(random, 0.1, 0.6)}*(u^3 - 3*u)/4"}}
    return _flow(WELL, {"u": {}}, [18, 14], start, t_end, boundary="no_flux") | {"walls": walls}


def reaction(random: Random) -> RunFile:
    source = f"u*(1 - u)*(u - {_between(random, 0.2, 0.45)}) - {_between(random, 0.01, 0.3)}*dx(u)"
    start, t_end = "(1 + tanh((8 - abs(x - 35))/sqrt(2)))/2", _between(random, 10, 40)
    return _flow("grad2(u)/8", {"u": {"source": source}}, [80], start, t_end, **_method(random))


KINDS: list[Callable[[Random], RunFile]] = [
    *(front, droplet, rounding, crystal, stripes),
    *(blend, precipitate, film, wetting, reaction),
]


def draw(seed: int, index: int) -> tuple[str, RunFile]:
    """The kinds take turns. The grid has from 0.3 to 3 points in a unit of length."""
    random, kind = np.random.default_rng([seed, index]), KINDS[index % len(KINDS)]
    flow, density = kind(random), _between(random, 0.3, 3)
    flow["grid"]["shape"] = [round(density * length) for length in flow["grid"]["length"]]
    return kind.__name__, flow
