"""Kim-Kim-Suzuki alloys with ideal solutions for phases, whose common tangent is known in closed form."""

import itertools

import pytest
from physics.support import KINDS, cases, distance, line, simulate

import heqcore as heq

# The slopes agree where c_b/(1 − c_b) = 9 c_a/(1 − c_a), and the tangents at c_a = 1/4 and c_b = 3/4.
DEFINITIONS = {
    "h": "u^3*(6*u^2 - 15*u + 10)",
    "fa": "ca*log(ca) + (1 - ca)*log(1 - ca)",
    "fb": "cb*log(cb) + (1 - cb)*log(1 - cb) - log(9)*cb + log(3)",
}
DENSITY = "(1 - h)*fa + h*fb + 2*u^2*(1 - u)^2 + grad2(u)"
STARTS = {
    "smooth": "(1 + tanh(5 - abs(x - 16)))/2",
    "pure": "min(1, max(0, (7 - abs(x - 16))/4))",
    "sharp": "where(abs(x - 16) < 5, 1, 0)",
}


def alloy(form, mobility):
    fields = {"u": {}, "c": {"conserved": True, "mobility": mobility}}
    if form == "difference":
        compositions = {"ca": "c - h*d", "cb": "c + (1 - h)*d"}
        return heq.GradientFlow(
            DENSITY, fields | {"d": {"equilibrium": True}}, definitions=DEFINITIONS | compositions
        )
    fields |= {name: {"equilibrium": True} for name in ("ca", "cb", "m")}
    return heq.GradientFlow(f"{DENSITY} + m*(c - (1 - h)*ca - h*cb)", fields, definitions=DEFINITIONS)


@pytest.mark.parametrize(
    ("form", "start", "mobility", "kind"),
    cases(
        list(
            itertools.product(
                ["difference", "multiplier"], STARTS, ["1", "(1 - h)*ca*(1 - ca) + h*cb*(1 - cb)"], KINDS[::3]
            )
        ),
        ("multiplier", "pure", "1", KINDS[3]),
    ),
)
def test_the_phases_reach_their_common_tangent(form, start, mobility, kind):
    initial = {"u": STARTS[start], "c": f"0.35 + 0.4*{STARTS[start]}"}
    result = simulate(alloy(form, mobility), line(kind, 128, 32), initial, t_end=1e4)
    end = result.isel(snapshot=-1)
    assert distance([end.c.min(), end.c.max()], [0.25, 0.75]) < 1e-6
    assert distance(result.mean_c, result.mean_c[0]) < 1e-13 and result.steps < 300
    gap = end.d if form == "difference" else end.cb - end.ca
    assert distance(gap[(end.u > 0.01) & (end.u < 0.99)], 0.5) < 1e-6


@pytest.mark.parametrize("form", cases(["difference", "multiplier"]))
@pytest.mark.parametrize("scheme", ["gauss4", "icn", "lbdf2", "bdf3"])
def test_fixed_steps_keep_equal_diffusion_potentials(form, scheme):
    initial = {"u": STARTS["pure"], "c": f"0.35 + 0.4*{STARTS['pure']}"}
    result = simulate(alloy(form, "1"), line(KINDS[3], 64, 32), initial, t_end=2, dt=0.02, scheme=scheme)
    end = result.isel(snapshot=-1)
    h = end.u**3 * (6 * end.u**2 - 15 * end.u + 10)
    a, b = (end.c - h * end.d, end.c + (1 - h) * end.d) if form == "difference" else (end.ca, end.cb)
    both = (h > 1e-3) & (h < 1 - 1e-3)
    assert distance((b / (1 - b) * (1 - a) / a)[both], 9) < 1e-8
