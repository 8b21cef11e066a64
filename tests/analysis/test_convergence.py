import numpy as np
import pytest
import xarray as xr
from numpy import cos, pi, sin

from heqcore import analysis
from heqcore.errors import HeqWarning, InputError

STEPS = [0.4, 0.2, 0.1, 0.03, 0.02]


@pytest.fixture
def sweep(make_field, stack):
    """Two schemes whose error is exactly t dt^p sin x; the second has no run at dt = 0.2."""

    def run(order, dt):
        states = {
            t: make_field(lambda x, y, t=t: np.exp(-t) * cos(y) + t * dt**order * sin(x), (8, 6), (2 * pi, 3))
            for t in (0.0, 1.0)
        }
        return stack("snapshot", states)

    second = stack("dt", {dt: run(2, dt) for dt in STEPS})
    fourth = stack("dt", {dt: run(4, dt) for dt in STEPS if dt != 0.2})
    phi = stack("scheme", {"second": second, "fourth": fourth})
    steps = (1 / phi.dt).broadcast_like(phi.scheme)
    return xr.Dataset({"phi": phi, "steps": steps, "transforms": 4 * steps, "wall_seconds": steps / 100})


def exact(y, t):
    return np.exp(-t) * cos(y)


@pytest.mark.parametrize(("norm", "size"), [("l2", np.sqrt(3 * pi)), ("rms", np.sqrt(0.5)), ("max", 1)])
def test_norms_of_a_known_error(sweep, norm, size):
    errors = analysis.error(sweep, exact, norm=norm)
    assert errors.dims == ("scheme", "dt", "snapshot")
    assert errors.sel(scheme="second", dt=0.1).values == pytest.approx([0, 0.01 * size])
    assert errors.sel(scheme="fourth", dt=0.2).isnull().all()


@pytest.mark.parametrize("reference", [exact, "exp(-t)*cos(y)", None])
@pytest.mark.parametrize("lazy", [False, True])
def test_orders_over_holes_and_uneven_ratios(sweep, reference, lazy):
    errors = analysis.error(sweep.chunk(scheme=1, dt=1, x=4) if lazy else sweep, reference)
    order = analysis.observed_order(errors)
    assert bool(order.chunks) == lazy
    last = 1 if reference else np.nan
    order = order.sel(snapshot=1, dt=STEPS)
    np.testing.assert_allclose(order.sel(scheme="second"), [np.nan, 2, 2, 2, 2 * last], rtol=1e-7)
    np.testing.assert_allclose(order.sel(scheme="fourth"), [np.nan, np.nan, 4, 4, 4 * last], rtol=1e-7)


@pytest.mark.parametrize("reference", [exact, None])
def test_coordinates_keep_their_labels(sweep, reference):
    sweep.snapshot.attrs["long_name"] = "time"
    order = analysis.observed_order(analysis.error(sweep, reference))
    assert (order.long_name, order.snapshot.long_name) == ("observed order", "time")


def test_next_finer_step_passes_over_a_hole(sweep):
    errors = analysis.error(sweep, norm="max").sel(scheme="fourth", dt=0.4, snapshot=1)
    assert errors.compared_with == 0.1
    assert errors == pytest.approx(0.4**4 - 0.1**4)


@pytest.mark.parametrize("snapshot", [1.0, [1.0]])
def test_reference_picked_from_the_sweep(sweep, snapshot):
    errors = analysis.error(sweep, sweep.sel(scheme="fourth", dt=0.02, snapshot=snapshot), norm="max")
    assert list(errors.snapshot) == [1]
    assert errors.sel(scheme="second", dt=0.4).item() == pytest.approx(0.4**2 - 0.02**4)


def test_each_scheme_against_its_own_finest_run(sweep):
    finest = sweep.sel(dt=0.02)
    errors = analysis.error(sweep, finest, norm="max").sel(dt=0.1, snapshot=1)
    assert errors.sel(scheme="second") == pytest.approx(0.1**2 - 0.02**2)
    narrowed = analysis.error(sweep.sel(scheme="fourth", dt=0.1, snapshot=1), finest, norm="max")
    assert narrowed.item() == pytest.approx(0.1**4 - 0.02**4)


def test_sweep_over_grids_against_a_finer_grid(make_field, stack):
    def field(size, offset):
        def function(x, y):
            return sin(2 * x) * cos(pi * (y + 1)) + offset

        return make_field(function, (size, size + 1), (2 * pi, 2), ("periodic", "no_flux"), (0, -1))

    runs = stack("shape", {6: field(6, 0.5), 9: field(9, 0.25), 12: field(12, 0)})
    errors = analysis.error(runs, field(16, 0))
    np.testing.assert_allclose(errors, np.sqrt(4 * pi) * np.array([0.5, 0.25, 0]), atol=1e-13)


def test_error_against_cost(sweep):
    errors = analysis.error(sweep, exact, norm="max")
    table = analysis.error_against_cost(sweep, errors.sel(scheme="second", dt=[0.1, 0.02]))
    assert table.error.values == pytest.approx([0.01, 0.0004])
    assert table.transforms.values == pytest.approx([40, 200])
    assert analysis.fit_power_law(table.error, along="wall_seconds").exponent == pytest.approx(-2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: analysis.error(ds, norm="l3"), "unknown norm"),
        (lambda ds: analysis.error(ds, field="c"), "no field 'c'; it has phi"),
        (lambda ds: analysis.error(ds.assign(c=ds.phi)), "several fields"),
        (lambda ds: analysis.error(ds.steps), "not a field"),
        (lambda ds: analysis.error(ds.sel(dt=0.1)), "not a swept number"),
        (lambda ds: analysis.error(ds, lambda r: r), "takes 'r'"),
        (lambda ds: analysis.error(ds, ds.phi.values), "xarray Dataset or DataArray"),
        (lambda ds: analysis.error(ds.sel(snapshot=[0]), ds.sel(snapshot=1)), "share no time"),
        (lambda ds: analysis.error(ds, ds.assign_coords(x=2 * ds.x)), "box"),
        (lambda ds: analysis.error(ds, ds.isel(y=0)), "axes"),
    ],
)
def test_bad_input_is_named(sweep, call, message):
    with pytest.raises(InputError, match=message):
        call(sweep)


def test_a_reference_is_not_mirrored_beyond_its_walls(make_field):
    run, reference = (make_field(np.cos, 8, np.pi, "no_flux", origin) for origin in (1, 0))
    with pytest.raises(InputError, match="beyond the reference's walls"):
        analysis.error(run, reference)


def test_a_stopped_run_is_costed_at_its_own_last_snapshot(sweep):
    stopped = sweep.sel(scheme="second").assign(stopped_at=lambda ds: xr.where(ds.dt == 0.1, 0.5, np.nan))
    errors = xr.DataArray([0.0, 5, 10], {"snapshot": [0, 0.5, 1]}) + stopped.dt
    table = analysis.error_against_cost(stopped, errors)
    assert table.error.sel(dt=[0.1, 0.2]).values == pytest.approx([5.1, 10.2])


def test_a_derived_field_is_taken_only_by_name(sweep):
    run = sweep.isel(scheme=0, dt=0, snapshot=0)
    run = run.assign(a=(2 * run.phi).assign_attrs(expression="2*phi"))[["a", "phi"]]
    assert analysis.roughness(run, field="a") == 2 * analysis.roughness(run) == 2 * run.phi.std()
    with pytest.warns(HeqWarning, match="a is not finite"):
        assert np.isnan(analysis.roughness(run.assign(a=run.a.where(run.x > 1)), field="a"))
