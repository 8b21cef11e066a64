"""Flows at and beyond what a spectral grid can hold."""

import dataclasses

from independent import simulate

import heqcore as heq

BLEND = "c*log(c) + (1 - c)*log(1 - c) + 3*c*(1 - c) + grad2(c)"
POLYMER = "c*log(c)/100 + (1 - c)*log(1 - c) + 0.9*c*(1 - c) + grad2(c)/2"
FILM = "grad2(c)/2 + 1e-3/(3*c^3) - 1e-2/(2*c^2)"
FOURFOLD = "(1 + {}*(4*(dx(c)^4 + dy(c)^4)/(grad2(c) + 1e-8)^2 - 3))^2*grad2(c)/2 + (c^2 - 1)^2/4"
LINE, SQUARE = heq.Grid(256, 20, origin=-10), heq.Grid((64, 64), 32, origin=-16)


def walled(points, length, origin=0):
    return heq.Grid(points, length, origin, "no_flux")


def conserved(energy, mobility=1):
    return heq.GradientFlow(energy, {"c": {"conserved": True, "mobility": mobility}})


# The energy, the mobility, the grid, the start and the end time.
FLOWS = {
    "heat": ("c*log(c)", "c", LINE, "exp(-x^2)", 1),
    "heat_on_1e-4": ("c*log(c)", "c", LINE, "exp(-x^2) + 1e-4", 1),
    "heat_on_1e-6": ("c*log(c)", "c", LINE, "exp(-x^2) + 1e-6", 1),
    "heat_on_1e-8": ("c*log(c)", "c", LINE, "exp(-x^2) + 1e-8", 1),
    "fokker_planck": ("c*log(c) + c*x^2/2", "c", walled(128, 12, -6), "exp(-2*(x - 2)^2)", 3),
    "bump": (BLEND, "c*(1 - c)", SQUARE, "0.9*exp(-(x^2 + y^2)/10)", 10),
    "droplet": (BLEND, "c*(1 - c)", SQUARE, "0.45*(1 - tanh(hypot(x, y) - 6))", 50),
    "layers": (BLEND, 1, walled(128, 40), "where(x < 20, 0.99, 0.01)", 1000),
    "polymer": (POLYMER, 1, walled(64, 30), "0.25 + 0.01*cos(pi*x/30)", 1e4),
    "rupture": (FILM, "c^3", heq.Grid(1024, 60), "1 + 0.01*cos(2*pi*x/60)", 1e5),
    "binary_image": (
        "3*c^2*(1 - c)^2 + 3*grad2(c)",
        "max(c*(1 - c), 0)",
        heq.Grid(64, 64),
        "16 <= x < 48",
        100,
    ),
    "slab": ("c^2/2", "where(28 < x < 36, 0, 1)", walled(256, 64), "x < 32", 1e4),
    "overshoot": ("(c^2 - 1)^2/4 + grad2(c)/2", "1 - c^2", SQUARE, "0.98*tanh(6 - hypot(x, y))", 200),
    "anisotropy": (FOURFOLD.format(0.2), 1, heq.Grid((48, 48), 12, origin=-6), "tanh(4 - hypot(x, y))", 50),
}


def run(name, energy=None, mobility=None, initial=None, steps=None, method=None, **settings):
    own_energy, own_mobility, grid, own_initial, t_end = FLOWS[name]
    model, grid = (
        conserved(energy or own_energy, mobility or own_mobility),
        dataclasses.replace(grid, method=method),
    )
    return simulate(model, grid, initial or own_initial, t_end=t_end, dt=steps and t_end / steps, **settings)
