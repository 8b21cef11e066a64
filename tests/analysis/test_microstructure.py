"""Droplets, grains and their interfaces, against exact shapes."""

import numpy as np
import pytest
import xarray as xr
from numpy import pi, tanh

from heqcore import analysis
from heqcore.errors import HeqWarning, InputError


def distance(position, centre, period):
    return np.sqrt(
        sum(((x - c + period / 2) % period - period / 2) ** 2 for x, c in zip(position, centre, strict=False))
    )


def family(members):
    return xr.concat(members, xr.DataArray(np.arange(1, len(members) + 1), dims="eta_index")).rename("eta")


@pytest.mark.parametrize(("shape", "ball"), [((48,), 2), ((48, 64), pi), ((40, 48, 44), 4 * pi / 3)])
def test_balls_across_the_periodic_corner_and_inside(make_field, shape, ball):
    def balls(*x):
        return tanh(
            np.maximum(6 - distance(x, (0.3, 23.8, 0.1), 24), 4 - distance(x, (12.1, 12, 12.2), 24)) / 0.7
        )

    field, radii, ndim = make_field(balls, shape, 24), np.array([6, 4]), len(shape)
    found = analysis.domains(field)
    assert found.number == 2
    np.testing.assert_allclose(found.volume, ball * radii**ndim, rtol=3e-3)
    np.testing.assert_allclose(found.radius, radii, rtol=2e-3)
    assert analysis.interface_area(field) == pytest.approx(ndim * ball * sum(radii ** (ndim - 1)), rel=5e-3)
    assert analysis.domains(make_field(balls, shape, 24, "no_flux")).number == 1 + 2**ndim


def test_a_sharp_disc_has_the_circles_length_and_not_the_staircases(make_field):
    disc = make_field(lambda *x: np.sign(16 - distance(x, (0.3, 0.1), 48)), (48, 48), 48)
    assert analysis.interface_area(disc) == pytest.approx(32 * pi, rel=0.015)


def test_a_band_that_winds_around_the_box_is_one_domain(make_field):
    band = make_field(lambda x, y: tanh(3 * np.sin(2 * pi * (x + 2 * y) + 0.1)), (64, 64), 1)
    assert analysis.domains(band).volume.values == pytest.approx([0.5], rel=1e-3)
    assert analysis.interface_area(band) == pytest.approx(2 * np.sqrt(5), rel=3e-3)


def test_a_window_of_a_periodic_box_does_not_wrap(make_field):
    field = make_field(lambda x: tanh(3 * np.cos(4 * pi * x)), 64, 1)
    assert analysis.domains(field.isel(x=slice(33))).volume.size == analysis.domains(field).volume.size == 2


@pytest.mark.parametrize("degrees", [30, 90, 135])
@pytest.mark.parametrize("masked", [False, True])
def test_a_wall_is_no_interface(make_field, degrees, masked):
    angle = np.radians(degrees)
    cap = make_field(
        lambda x, y: tanh((20 - np.hypot(x - 0.2, y + 20 * np.cos(angle))) / 1.5),
        (64, 64),
        64,
        "no_flux",
        (-32, -8 * masked),
    )
    cap = cap.where(cap.y > 0)
    assert analysis.interface_area(cap) == pytest.approx(40 * angle, rel=5e-3)
    assert analysis.domains(cap).volume == pytest.approx(400 * (angle - np.sin(2 * angle) / 2), rel=0.015)


def test_a_mask_cuts_domains_and_interfaces(make_field):
    half = make_field(lambda x, y: tanh((x + y - 0.1) / 2), (64, 64), 64, origin=-32)
    disc = half.where(half.x**2 + half.y**2 < 25**2)
    assert analysis.interface_area(disc) == pytest.approx(50, rel=0.015)
    assert analysis.domains(disc.where(disc.x != 10)).number == 2
    # The material reaches one periodic edge and not the other, so its ends do not meet.
    ends = make_field(lambda x: np.where(x < 6, np.sign(abs(x - 2.5) - 1), np.nan), 8, 8)
    assert analysis.domains(ends).number == analysis.interface_area(ends) == 2


def test_a_honeycomb_whose_members_hold_several_grains(make_field):
    box = (60, 30 * np.sqrt(3))

    def nearest(member):
        centres = [
            (10 * i + 5 * j + 0.2, 5 * np.sqrt(3) * j + 0.1)
            for i in range(-6, 9)
            for j in range(-2, 9)
            if (i - j) % 3 == member
        ]
        return make_field(
            lambda x, y: sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / 8) for a, b in centres), (120, 100), box
        )

    eta = family([nearest(member) for member in range(3)])
    eta = (eta / eta.sum("eta_index")).rename("eta").assign_coords(x=eta.x, y=eta.y)
    found = analysis.domains(eta)
    assert found.number == 36 and np.bincount(found.member.astype(int)).tolist() == [0, 12, 12, 12]
    np.testing.assert_allclose(found.volume, np.prod(box) / 36, rtol=0.01)
    assert analysis.interface_area(eta) == pytest.approx(36 * 10 * np.sqrt(3), rel=0.02)


def test_precipitates_in_a_matrix_with_a_member_that_only_other_runs_have(make_field):
    discs = [
        make_field(lambda *x, c=c: (1 + tanh(8 - distance(x, c, 48))) / 2, (48, 48), 48)
        for c in ((0, 0.2), (24, 24.3))
    ]
    eta = family([*discs, discs[0] * np.nan])
    assert analysis.domains(eta).radius.values == pytest.approx([8, 8], rel=2e-3)
    assert analysis.interface_area(eta) == pytest.approx(32 * pi, rel=0.01)
    with pytest.raises(InputError, match="both signs"):
        analysis.domains(2 * eta - 1)
    with pytest.warns(HeqWarning, match="phases="):
        analysis.interface_area(0.4 * eta)


def test_a_lazy_sweep_over_grids_with_missing_and_empty_states(make_field, stack):
    def run(size):
        waves = make_field(lambda x: tanh(4 * np.cos(4 * pi * x + 0.1)), size, 1)
        return stack("snapshot", {0: waves, 1: 0 * waves - 1, 2: np.nan * waves})

    sweep = stack("radius", {32: run(32), 48: run(48)}).chunk(snapshot=1)
    area, found = analysis.interface_area(sweep), analysis.domains(sweep)
    assert area.chunks
    np.testing.assert_array_equal(area, 2 * [[4, 0, np.nan]])
    np.testing.assert_array_equal(found.number, 2 * [[2, 0, np.nan]])
    np.testing.assert_allclose(found.domain_radius[:, 0], 0.125, rtol=1e-9)


@pytest.mark.parametrize("function", [analysis.domains, analysis.interface_area])
def test_other_phases_must_be_named(make_field, function):
    with pytest.raises(InputError, match=r"phases=\(0.3, 0.7\)"):
        function(make_field(lambda x: 0.5 + 0.2 * np.sign(x - 0.49), 16, 1))
