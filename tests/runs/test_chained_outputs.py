"""Series and derived fields that use each other."""

import numpy as np
import pytest

import heqcore as heq
from heqcore.runfiles import read_document, resolve

LINKS = {
    "sin({0}) + cos({0})": lambda s: np.sin(s) + np.cos(s),
    "2.5*{0}*(1 - {0})": lambda s: 2.5 * s * (1 - s),
    "max({0}/2, 1 - {0})": lambda s: np.maximum(s / 2, 1 - s),
}


def chain(first, link, length):
    return {"s0": first} | {f"s{index}": link.format(f"s{index - 1}") for index in range(1, length)}


def test_the_work_grows_with_the_number_of_series_and_no_faster(spec):
    def parts(length):
        series = chain("mean(phi^2)", "sin({0}) + cos({0})", length)
        formulas = resolve(read_document(spec(None, output={"series": series}))).observables.series
        pieces = *formulas.expressions, *(reduction.density for reduction in formulas.reductions)
        return sum(piece.count_ops() for piece in pieces)

    assert parts(12) < 3 * parts(6)


@pytest.mark.parametrize("link", LINKS)
def test_forty_series_each_use_the_last_twice(spec, link):
    time = {"scheme": "icn", "dt": 0.1, "t_end": 0.4, "stop": "s39 < 0"}
    result = heq.run(spec(None, time=time, output={"series": chain("mean(phi^2)", link, 40)}), threads=1)
    expected = result.s0.values
    for index in range(1, 40):
        expected = LINKS[link](expected)
        np.testing.assert_allclose(result[f"s{index}"], expected, rtol=1e-12)


def test_derived_fields_that_keep_doubling_meet_a_stated_limit(spec):
    with pytest.raises(heq.InputError, match=r"output\.derived\.s10.*the limit .* is 2,000"):
        heq.run(spec(None, output={"derived": chain("phi^2", "sin({0}) + cos({0})", 12)}))
