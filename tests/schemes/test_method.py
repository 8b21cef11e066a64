import numpy as np
import pytest

from heqcore import InputError
from heqcore.schemes import Method, step_time
from heqcore.schemes.tableaux import gauss, radau


def test_tableaux_match_their_closed_forms():
    r = np.sqrt(3) / 6
    np.testing.assert_allclose(gauss(2).a, [[1 / 4, 1 / 4 - r], [1 / 4 + r, 1 / 4]], atol=1e-15)
    np.testing.assert_allclose(radau(2).a, [[5 / 12, -1 / 12], [3 / 4, 1 / 4]], atol=1e-15)


@pytest.mark.parametrize("stages", [1, 2, 3, 5, 10, 30])
def test_quadrature_order_and_stability_hold_at_any_size(stages):
    for tableau, order in ((gauss(stages), 2 * stages), (radau(stages), 2 * stages - 1)):
        powers = np.arange(order)
        np.testing.assert_allclose(tableau.b @ tableau.nodes[:, None] ** powers, 1 / (powers + 1), atol=1e-14)
        assert tableau.energy_stable
        assert tableau.keeps_quadratic_invariants == (order % 2 == 0)


def test_step_times_are_decimal():
    assert [step_time(3, 0.1), step_time(70_000, 1e-5)] == [0.3, 0.7]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"scheme": "guass4", "dt": 1}, "gauss4"),
        ({"scheme": "gauss5", "dt": 1}, "even"),
        ({"scheme": "radau4"}, "odd"),
        ({"scheme": "bdf7", "dt": 1}, "unknown scheme"),
        ({"scheme": "icn"}, "needs dt"),
        ({"dt": 0}, "dt: must be greater than 0"),
        ({"tolerance": 0}, "tolerance: must be greater than 0"),
        ({"tolerance": 1}, "relative"),
        ({"max_dt": -1}, "max_dt: must be greater than 0"),
        ({"solver_tolerance": 1}, "solver_tolerance: must be less than 1"),
        ({"scheme": "icn", "dt": 1, "predictor": 4}, "predictor: must be less than or equal to 3"),
        ({"predictor_sweeps": -1}, "predictor_sweeps: must be greater than or equal to 0"),
        ({"predictor_tolerance": -1}, "predictor_tolerance: must be greater than or equal to 0"),
        ({"auxiliary": "sva"}, "did you mean 'sav'"),
        ({"relaxation": False}, "always relax"),
        ({"scheme": {"a": [[1]], "b": [1], "c": [1, 1]}, "dt": 1}, "row sums"),
        ({"dt": 1, "tolerance": 1e-3}, "not both"),
        ({"scheme": "gauss4", "dt": 1, "predictor": 2}, "no predictor"),
        ({"scheme": {"nodes": [0.5, 0.5]}, "dt": 1}, "distinct"),
        ({"scheme": {"a": [[1, 0]], "b": [1]}, "dt": 1}, "1 rows of 1"),
        ({"scheme": {"a": [[1]], "b": [2]}, "dt": 1}, "sum to 1"),
    ],
)
def test_bad_settings_are_refused(make_spec, settings, words):
    with pytest.raises(InputError, match=words):
        make_spec({"time": {"t_end": 1, **settings}})


@pytest.mark.parametrize(
    "settings", [{}, {"scheme": "ICN", "dt": 0.1}, {"scheme": {"nodes": [0.2, 1]}, "dt": 1}]
)
def test_a_method_is_its_spec(settings):
    assert Method(**Method(**settings).to_spec()) == Method(**settings)
