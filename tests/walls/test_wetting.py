"""Contact angles against Young's law, from the circle that fits a droplet at rest."""

import numpy as np
import pytest
from physics.support import cases, simulate

import heqcore as heq

ANGLES = (30, 60, 135)
RADIUS = 30


def at_rest(grid, wall, angle, initial):
    energy = f"-2*sqrt(2)/3*cos({angle}*pi/180)*(3*phi - phi^3)/4"
    run = simulate(heq.CahnHilliard(1), grid, initial, walls={wall: {"energy": energy}}, t_end=1e5, times=[0])
    return run.phi[-1]


def interface(phi):
    """The points between neighbours at which the field passes through 0."""
    points, mesh = [], np.array(np.meshgrid(phi.x, phi.y, indexing="ij"))
    for axis in range(2):
        left, right = np.delete(phi.values, -1, axis), np.delete(phi.values, 0, axis)
        crossed = left * right < 0
        share = left[crossed] / (left - right)[crossed]
        start, end = (np.delete(mesh, gone, axis + 1)[:, crossed] for gone in (-1, 0))
        points.append(start + share * (end - start))
    return np.hstack(points)


def circle(points):
    matrix = np.column_stack([2 * points.T, np.ones(points.shape[1])])
    *centre, rest = np.linalg.lstsq(matrix, (points**2).sum(axis=0), rcond=None)[0]
    return np.array(centre), np.sqrt(rest + np.dot(centre, centre))


@pytest.mark.parametrize("angle", cases(ANGLES, 135))
def test_on_a_flat_wall(angle):
    grid = heq.Grid([128, 88], [64, 44], boundary="no_flux")
    points = interface(at_rest(grid, "y_low", angle, "tanh((24 - hypot(x, y))/sqrt(2))"))
    centre, radius = circle(points[:, points[1] > 3])
    found = np.degrees(np.arccos(-centre[1] / radius))
    print(f"| flat | {angle} | {found:.1f} |")
    assert found == pytest.approx(angle, abs=2)


@pytest.mark.slow
@pytest.mark.parametrize("given", ["formula", "image"])
@pytest.mark.parametrize("angle", ANGLES)
def test_on_a_curved_mask(angle, given):
    mask = f"x^2 + y^2 > {RADIUS}^2" if given == "formula" else lambda x, y: np.hypot(x, y) > RADIUS
    grid = heq.Grid([160, 160], 80, [-40, -10], "no_flux", mask=mask)
    points = interface(at_rest(grid, "mask", angle, "tanh((19 - hypot(x - 5, y - 30))/sqrt(2))"))
    centre, radius = circle(points[:, np.hypot(*points) > RADIUS + 3])
    found = np.degrees(np.arccos((radius**2 + RADIUS**2 - centre @ centre) / (2 * radius * RADIUS)))
    print(f"| {given} | {angle} | {found:.1f} |")
    assert found == pytest.approx(angle, abs=5)
