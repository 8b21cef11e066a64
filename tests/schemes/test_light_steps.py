"""Where the solves keep failing, the default takes exponential steps."""

import numpy as np
import pytest

import heqcore as heq
from heqcore.runfiles import read_document, resolve
from heqcore.schemes.exponential import ExponentialSteps

# Torabi, Lowengrub, Voigt and Wise's strongly anisotropic interface
FACETS = {
    "model": {
        "free_energy": "gam*((u^2-1)^2/(4*eps) + eps/2*grad2(u)) + 0.001/eps*((u^3-u)/eps - eps*lap(u))^2",
        "definitions": {"gam": "1 + 0.2*(dx(u)^4 - 6*dx(u)^2*dy(u)^2 + dy(u)^4)/(grad2(u) + 1e-4)^2"},
        "parameters": {"eps": 0.06},
        "fields": {"u": {"conserved": True}},
    },
    "grid": {"shape": [40, 40], "length": 2, "origin": -1, "refine": False},
    "initial": "tanh((0.5-hypot(x,y))/(sqrt(2)*eps))",
    "time": {"t_end": 0.004},
}


@pytest.mark.filterwarnings("ignore:the stabiliser of etdrk2")
def test_they_follow_the_flow_and_lower_its_energy():
    result = heq.run(FACETS)
    fine = heq.run(FACETS, overrides={"time.scheme": "etdrk2", "time.dt": 1e-6})
    assert np.std(result.u[-1] - fine.u[-1]) < 0.01 * np.std(fine.u[-1] - fine.u[0])
    assert result.max_energy_rise < 1e-13 and np.ptp(result.mean_u.values) < 1e-14
    assert result.iterations < 6 * result.steps, "an implicit step takes over 10 here"


@pytest.mark.parametrize("further", [0, 1, 5])
def test_a_run_resumes_bit_for_bit_across_the_change(further):
    spec = resolve(read_document(FACETS))
    whole, resumed = spec.integrator(1), spec.integrator(1)
    while not whole.state(copy=False)["light.in_use"]:
        whole.step(1.0)
    for _ in range(further):
        whole.step(1.0)
    resumed.restore(whole.state())
    for _ in range(30):
        whole.step(1.0)
        resumed.step(1.0)
    assert isinstance(resumed._stepper, ExponentialSteps) and resumed.t == whole.t
    np.testing.assert_array_equal(resumed.present_fields(), whole.present_fields())
