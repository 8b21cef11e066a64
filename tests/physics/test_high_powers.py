"""Powers that would be too long, or lose their digits, if they were multiplied out."""

import numpy as np
import pytest
from physics.support import distance, integrate, simulate

import heqcore as heq


def test_iron_and_chromium_reach_their_binodal_with_the_magnetic_term():
    model = heq.GradientFlow(
        "(R*T*(c*log(c) + (1-c)*log(1-c)) + c*(1-c)*(20500 - 9.68*T) + R*T*log(b+1)*g)/Vm + kappa/2*grad2(c)",
        {"c": {"conserved": True, "mobility": "1e-24*c*(1-c)*Vm/(R*T)"}},
        {
            "R": 8.3145,
            "T": 700,
            "Vm": 7.1e-6,
            "kappa": 4e-10,
            "p": 0.4,
            "A": "518/1125 + 11692/15975*(1/p - 1)",
        },
        definitions={
            "Tc": "1043*(1-c) - 311.5*c + c*(1-c)*(1650 + 550*(2*c-1))",
            "b": "2.22*(1-c) - 0.008*c - 0.85*c*(1-c)",
            "tau": "T/Tc",
            "g": "where(Tc > T, 1 - (79/(140*p*tau) + 474/497*(1/p-1)*(tau^3/6 + tau^9/135 + tau^15/600))/A,"
            "-(tau^-5/10 + tau^-15/315 + tau^-25/1500)/A)",
        },
    )
    grid = heq.Grid(128, 1e-8, boundary="no_flux")
    result = simulate(model, grid, "0.5 + 0.3*tanh((x-5e-9)/1e-9)", t_end=1e10)
    assert distance(result.c[-1, [0, -1]], [0.1135, 0.9228]) < 1e-4
    assert "where(" in str(model)


@pytest.mark.parametrize("scheme", [{"tolerance": 1e-8}, {"scheme": "gauss6", "dt": 0.01}], ids=str)
def test_a_high_power_in_small_units_relaxes_as_it_should(scheme):
    # Multiplied out, this has the factor 1e900, and terms that cancel in 30 digits.
    model = heq.GradientFlow("((u - 3e-9)/1e-9)^100/100", {"u": {"mobility": 1e-18}})
    result = simulate(model, heq.Grid(2, 1), 3.98e-9, t_end=1, **scheme)
    assert result.u[-1, 0] / 1e-9 - 3 == pytest.approx((0.98**-98 + 98) ** (-1 / 98), abs=1e-6)


def test_a_high_power_before_a_gradient_keeps_its_digits():
    model = heq.GradientFlow("(1 + (2*u - 1)^60)*grad2(u)/2", {"u": {}})
    grid, h = heq.Grid(8, 8, method="finite_volume"), 1.0
    start = 0.5 + 0.49 * np.cos(np.pi * np.arange(8) / 4)

    def rate(_, u):
        rises, stiffness = (np.roll(u, -1) - u) / h, 1 + (2 * u - 1) ** 60
        flux = (stiffness + np.roll(stiffness, -1)) / 2 * rises
        return (flux - np.roll(flux, 1)) / h - 30 * (2 * u - 1) ** 59 * (rises**2 + np.roll(rises, 1) ** 2)

    result = simulate(model, grid, start, t_end=0.5, scheme="radau5", dt=0.005)
    assert distance(result.u[-1], integrate(rate, start, 0.5)) < 1e-7


def test_a_power_of_a_long_sum_is_taken_whole():
    names = "abcdefgh"
    model = heq.GradientFlow(f"({' + '.join(names)})^40/320", dict.fromkeys(names, {}))  # noqa: RUF024
    result = simulate(model, heq.Grid(2, 1), dict.fromkeys(names, 1 / 8), t_end=1, tolerance=1e-7)
    assert 8 * result.a[-1, 0] == pytest.approx(39 ** (-1 / 38), abs=1e-5)


@pytest.mark.parametrize(
    ("energy", "cause"),
    [("(u + 1)^1001", "limit on an exponent"), ("grad2(u) - (u - 1)^12", "no lower bound")],
)
def test_what_is_still_refused(energy, cause):
    with pytest.raises(heq.InputError, match=cause):
        heq.GradientFlow(energy, {"u": {}})
