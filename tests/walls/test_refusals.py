"""What masks and walls refuse or warn of, and how they name the cause."""

import numpy as np
import pytest

import heqcore as heq

BASE = {
    "model": {
        "free_energy": "c^2/2 + grad2(u) + u^2 + w^2 + P*u - grad2(P)",
        "fields": {"c": {"conserved": True}, "u": {}, "w": {}, "P": {"equilibrium": True}},
        "parameters": {"R": 3, "T": "1 + t"},
    },
    "grid": {"shape": [8, 8], "length": 8, "boundary": ["no_flux", "periodic"]},
    "initial": {"c": 0, "u": 0, "w": 0},
    "time": {"t_end": 0},
}
FAULTS = [
    ({"walls.left.energy": 1}, "walls.left: unknown wall"),
    ({"walls.y_low.energy": 1}, "y axis is periodic"),
    ({"walls.z_low.energy": 1}, "no z axis"),
    ({"walls.mask.energy": 1}, "has no mask"),
    ({"walls.x_low.valeu": {"u": 1}}, "did you mean 'value'"),
    ({"walls.x_low.value": 1}, "walls.x_low.value: expected a mapping"),
    ({"walls.x_low.value.v": 1}, "no field 'v'"),
    ({"walls.x_low.value.u": "q*y"}, "walls.x_low.value.u: unknown name 'q'"),
    ({"walls.x_low.potential.c": "-c"}, "on no field"),
    ({"walls.x_low.flux.P": 1}, "P is in equilibrium"),
    ({"walls.x_low.potential.u": 1}, "for a conserved field"),
    ({"walls.x_low.value.w": 1}, "no gradient term"),
    ({"walls.x_low.energy": "dy(u)^2"}, "not their derivatives"),
    ({"walls.x_low": {"value": {"c": 1}, "flux": {"c": 1}}}, "both a value and a flux"),
    ({"walls.x_low.energy": "u", "grid.method": "spectral"}, "walls need finite volumes"),
    ({"walls.x_low.potential.c": "log(y - 3)"}, "walls.x_low.potential: .* not finite at x = 0.5, y = 0"),
    ({"grid.mask": "x < 3", "grid.dealias": True}, "a mask needs finite volumes"),
    ({"grid.mask": "x > 100"}, "leaves no material"),
    ({"grid.mask": "x - R"}, "must be a test"),
    ({"grid.mask": "x < T"}, "but not T"),
    ({"grid.mask": "z < 1"}, "no z axis"),
    ({"grid.mask": 1}, "expected a test"),
    ({"grid.mask": np.ones((4, 4), bool)}, "has shape"),
    ({"grid.mask": "x < R", "initial.c": "log(2 - x)"}, "initial.c: .* is NaN at x = 2.5"),
    ({"grid.mask": "x < R", "model.fields.u.source": "convolve(u, exp(-k^2))"}, "within a mask"),
]


@pytest.mark.parametrize(("overrides", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_a_fault_is_named(overrides, message):
    with pytest.raises(heq.InputError, match=message):
        heq.run(BASE, overrides=overrides)


@pytest.mark.parametrize(("energy", "message"), [("-u*lap(u)", "as grad2"), ("dx(dy(u))^2", "mixed")])
def test_a_value_needs_derivatives_that_can_reach_it(energy, message):
    grid = heq.Grid([8, 8], 8, boundary="no_flux")
    with pytest.raises(heq.InputError, match=message):
        heq.simulate(
            heq.GradientFlow(energy, {"u": {}}), grid, 0, t_end=0, walls={"x_low": {"value": {"u": 1}}}
        )


def test_what_lies_outside_the_mask_does_not_matter():
    model = heq.GradientFlow("a*c^2/2", {"c": {}}, {"R": 3, "a": np.where(np.arange(8) < 3, 2, np.nan)})
    run = heq.simulate(
        model, heq.Grid(8, 8, boundary="no_flux", mask="x < R"), "log(3 - x)", t_end=1, tolerance=1e-8
    )
    np.testing.assert_allclose(run.c[-1, :3], np.log(3 - run.x[:3]) * np.exp(-2), atol=1e-7)
    assert run.c[:, 3:].isnull().all()


def test_walls_that_cannot_do_their_job_earn_a_warning():
    model, grid = heq.GradientFlow("c^2/2", {"c": {}}), heq.Grid(8, 8, boundary="no_flux", mask="x < 3")
    with pytest.warns(heq.HeqWarning) as caught:
        heq.simulate(model, grid, 1, t_end=0, walls={"x_high": {"energy": "c"}})
    assert "depends on the grid" in str(caught[0].message)
    assert "no material touches the wall x_high" in str(caught[1].message)


def test_grids_with_equal_masks_are_equal():
    first, same, other = (heq.Grid(4, 1, mask=np.arange(4) < count) for count in (2, 2, 3))
    assert first == same
    assert hash(first) == hash(same)
    assert first != other


@pytest.mark.slow
def test_a_reservoir_that_a_vanishing_mobility_shuts_earns_a_warning():
    model = heq.GradientFlow("c^2", {"c": {"conserved": True, "mobility": "c"}})
    with pytest.warns(heq.HeqWarning, match="passes nothing"):
        heq.simulate(
            model, heq.Grid(8, 8, boundary="no_flux"), 0, t_end=1, walls={"x_low": {"potential": {"c": 2}}}
        )
