"""The ways in which a family of fields starts."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

from heqcore.errors import InputError
from heqcore.runfiles.grains import members_from_labels, voronoi_labels
from heqcore.space import Grid

MEMBERS = np.random.default_rng(0).random((3, 12, 9))
# As a viewer shows it: 1 at the top left, 2 along the bottom, and 3 elsewhere.
PICTURE = np.full((9, 12), 3, np.uint8)
PICTURE[:3, :4], PICTURE[-2:] = 1, 2


@pytest.fixture
def start(grains_spec):
    return lambda eta, **changes: grains_spec({"initial.eta": eta, **changes}).initial_fields()[1:-1]


def share(labels, count, grid):
    members = members_from_labels(labels, count, grid, "the map", pytest.fail)
    assert (members.sum(axis=0) == 1).all()
    return members.argmax(axis=0)


def test_numbers_expressions_and_functions(start, grains_spec):
    assert (start(0.5) == 0.5).all()
    for given in ("2*i + y", lambda y, i: 2 * i + y, lambda i, x, y: 2 * i + y):
        assert start(given)[:, 0, 1].tolist() == [3, 5, 7]
    np.testing.assert_array_equal(start("rand()"), MEMBERS)
    own = {"model.parameters.i": 7, "model.free_energy": "a^2 + b^2 + sum(j, eta[j]^2)"}
    assert (start("i", **own) == 7).all()
    with pytest.raises(InputError, match=r"initial\.a: unknown name 'i'"):
        grains_spec({"initial.a": "i"})
    assert grains_spec().initial_key != grains_spec({"model.fields.eta.count": 2}).initial_key


def test_arrays_and_files_with_the_members_first(start):
    np.save("members.npy", MEMBERS)
    turned = xr.DataArray(MEMBERS, dims=("eta_index", "x", "y"), name="eta").T
    turned.to_netcdf("members.nc", engine="h5netcdf")
    for given in (MEMBERS, turned, {"file": "members.npy"}, {"file": "members.nc"}, lambda: MEMBERS):
        np.testing.assert_array_equal(start(given), MEMBERS)
    np.testing.assert_array_equal(start(MEMBERS[0], **{"model.fields.eta.count": 1}), MEMBERS[:1])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (MEMBERS[0], r"needs \(3, 12, 9\), with its members first; for a map of grains"),
        (MEMBERS[:2], r"has shape \(2, 12, 9\), but a family with count: 3"),
        (MEMBERS * [[[1]], [[np.nan]], [[1]]], "member 2 of the array for eta is NaN"),
        ("1/(i - 2)", r"the expression for eta\[2\] is infinite"),
        ({"voronoi": 0}, r"eta\.voronoi: must be greater"),
        ({"voronoi": 109}, "too many grains"),
        ({"voronoi": 3, "seed": 1}, r"eta\.seed: unknown key"),
        ({"voronoi": 9}, r"with count: 3 no way was found .* count: \d+ is enough"),
        ({"file": "real.npy", "labels": True}, "must hold whole numbers"),
        ({"file": "tall.png"}, "with labels: true"),
        ("tall.png", "labels: true"),
        ({"file": "tall.png", "labels": True}, "9 pixels wide and 12 high"),
        ({"file": "cut.png", "labels": True}, "500 pixels wide and 400 high"),
        ({"file": "stack.tif", "labels": True}, "several images"),
        ({"file": "text.png", "labels": True}, "cannot read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_start_is_refused(start, given, message):
    np.save("real.npy", MEMBERS[0])
    Image.fromarray(PICTURE.T).save("tall.png")
    Image.fromarray(PICTURE).save("stack.tif", save_all=True, append_images=[Image.fromarray(PICTURE)])
    Image.new("L", (500, 400)).save("cut.png")
    Path("cut.png").write_bytes(Path("cut.png").read_bytes()[:60])  # Only the header can be read.
    Path("text.png").write_text("no picture")
    with pytest.raises(InputError, match=message) as caught:
        start(given)
    assert caught.value.key.startswith("initial.eta")


def test_a_plain_field_has_no_grains(grains_spec):
    with pytest.raises(InputError, match="a has no count"):
        grains_spec({"initial.a": {"voronoi": 2}})


@pytest.mark.parametrize(
    "name", ["grey.png", "deep.tif", "palette.png", "colour.png", "turned.png", "map.npy"]
)
def test_a_map_of_labels_stands_as_in_a_viewer(start, name):
    Image.fromarray(PICTURE).save("grey.png")
    Image.fromarray(1000 * PICTURE.astype(np.uint16)).save("deep.tif")
    palette = Image.fromarray(PICTURE)
    palette.putpalette([0, 0, 0, 255, 0, 0, 0, 255, 0, 0, 0, 255])
    palette.save("palette.png")
    Image.fromarray(np.eye(3, dtype=np.uint8)[3 - PICTURE] * 255).save("colour.png")
    upside_down = Image.Exif()
    upside_down[0x112] = 3
    Image.fromarray(PICTURE[::-1, ::-1]).save("turned.png", exif=upside_down)
    np.save("map.npy", PICTURE[::-1].T)
    members = start({"file": name, "labels": True})
    np.testing.assert_array_equal(members, [label == PICTURE[::-1].T for label in (1, 2, 3)])


def test_voronoi_grains_follow_the_seed_and_not_the_grid(start, grains_spec):
    members = start({"voronoi": 3}, **{"initial.a": "rand()"})
    assert set(members.flat) == {0, 1} and (members.sum(axis=0) == 1).all() and members.any(axis=(1, 2)).all()
    finer = start({"voronoi": 3}, **{"initial.a": "rand()", "grid.shape": [24, 18]})
    np.testing.assert_array_equal(finer[:, ::2, ::2], members)
    assert (start({"voronoi": 3}, seed=1) != members).any()
    assert (
        len({grains_spec({"initial.eta": {"voronoi": 3}, "seed": seed}).initial_key for seed in (0, 1)}) == 2
    )


@pytest.mark.parametrize(
    ("shape", "boundary", "grains", "count"),
    [
        ((200,), "periodic", 7, 3),
        ((64, 48), "periodic", 40, 5),
        ((64, 48), ("no_flux", "periodic"), 40, 5),
        ((16, 12, 14), "periodic", 30, 14),
    ],
)
def test_neighbours_get_different_members(shape, boundary, grains, count):
    grid = Grid(shape, shape, origin=-3, boundary=boundary)
    labels = voronoi_labels(grains, grid, np.random.default_rng(2), pytest.fail)
    centres = np.random.default_rng(2).random((grains, len(shape))) * shape - 3
    squares = 0
    for points, at, size, kind in zip(grid.mesh().values(), centres.T, shape, grid.boundary, strict=True):
        apart = abs(points[..., None] - at)
        squares = squares + (np.minimum(apart, size - apart) if kind == "periodic" else apart) ** 2
    np.testing.assert_array_equal(labels, 1 + squares.argmin(axis=-1))

    member = share(labels, count, grid)
    inside = tuple(slice(None) if kind == "periodic" else slice(1, -1) for kind in grid.boundary)
    for shift in itertools.product((-1, 0, 1), repeat=len(shape)):
        same = [(np.roll(a, shift, range(len(shape))) == a)[inside] for a in (labels, member)]
        np.testing.assert_array_equal(*same)


def test_corners_and_periodic_edges_count_as_touching():
    squares = np.arange(9).reshape(3, 3).repeat(4, 0).repeat(4, 1)
    assert len(set(share(squares, 4, Grid((12, 12), 1, boundary="no_flux")).flat)) == 4
    with pytest.raises(InputError, match="count: 9 is enough"):
        share(squares, 8, Grid((12, 12), 1))


def test_grains_that_share_a_member_lie_as_far_apart_as_can_be():
    labels = np.random.default_rng(0).permutation(12).repeat(5)
    member = share(labels, 4, Grid(60, 1))
    np.testing.assert_array_equal(member, np.roll(member, 20))


def test_labels_name_their_members_where_they_can():
    assert share(np.array([4, 4, 2]), 5, Grid(3, 1)).tolist() == [3, 3, 1]
    assert share(np.array([40, 0, 2]), 5, Grid(3, 1)).tolist() == [2, 0, 1]
