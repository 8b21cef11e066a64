import pickle

import numpy as np
import pytest
from independent import simulate

import heqcore as heq
from heqcore.models import model_from_spec

CONSERVED = {"c": {"conserved": True}}
PAIR = {"a": {}, "b": {}}


@pytest.mark.parametrize(
    ("arguments", "keywords", "words"),
    [
        (("kapa*grad2(c) + c^4", CONSERVED, {"kappa": 1}), {}, "kapa.*kappa"),
        (("grad2(c) + c^4", {"c": {"mobility": -2}}), {}, "mobility -2.* of c"),
        (("grad2(c) + c^4", {"c": {"mobility": "-1 - c^2"}}), {}, "mobility -1 - c"),
        (("grad2(c) + c^4", {"c": {"conserve": True}}), {}, "conserved"),
        (("-k*grad2(c) + c^4", CONSERVED, {"k": 3}), {}, r"-3\*grad2\(c\)"),
        (("grad2(c) - lap(c)^2", CONSERVED), {}, r"-lap\(c\)\^2"),
        (("grad2(c) + c^2 - c^4", CONSERVED), {}, r"-c\^4"),
        (("x^2", CONSERVED), {}, "no field"),
        (("x^2", {"x": {}}), {}, "already has a meaning"),
        (("c^2", CONSERVED, {"c": 1}), {}, "both a field and a parameter"),
        (("a^2 + b^2", PAIR), {"mobility_matrix": [[1, 2], [2, 1]]}, "negative eigenvalue"),
        (("a^2 + b^2", PAIR), {"mobility_matrix": [[1, 0.1], [0, 1]]}, "symmetric"),
        (("a^2 + b^2", PAIR), {"mobility_matrix": [[1]]}, "2 rows"),
        (("a^2 + c^2", {"a": {}, **CONSERVED}), {"mobility_matrix": [[2, 1], [1, 2]]}, "only one of them"),
        (("grad2(c) + c^4", CONSERVED), {"linear": "c^3"}, r"c\^3"),
        (("grad2(c) + c^4", CONSERVED), {"auxiliary": ["c^2"]}, r"0.5\*c\^4"),
    ],
)
def test_a_model_that_cannot_work_names_the_term(arguments, keywords, words):
    with pytest.raises(heq.InputError, match=words):
        heq.GradientFlow(*arguments, **keywords)


def test_a_derivative_needs_its_axis():
    with pytest.raises(heq.InputError, match="z axis"):
        heq.GradientFlow("dz(c)^2 + c^2", CONSERVED).check(heq.Grid((4, 4), 1))


def test_the_papers_quadratization_is_derived():
    model = heq.GradientFlow("grad2(phi)/2 + (phi^2 - 1)^2/4", {"phi": {"conserved": True}})
    assert "q_1 = 0.707107*phi^2 - 1.41421" in str(model)  # (φ² − 1 − γ₀)/√2
    assert "mu_phi = -lap(phi) + phi*(phi^2 - 1)" in str(model)
    assert r"\mu_{\phi}" in model._repr_latex_()


@pytest.mark.parametrize("scheme", ["lcn", "ibdf2", "gauss4", "radau5"])
def test_cahn_hilliard_written_out_is_the_built_in_model(scheme):
    own = heq.GradientFlow(
        "e^2/2*grad2(phi) + (phi^2 - 1)^2/4", {"phi": {"conserved": True, "mobility": 0.1}}, {"e": 0.2}
    )
    results = [
        simulate(model, heq.Grid((16, 18), 4), "rand() - 0.5", t_end=2, scheme=scheme, dt=0.1)
        for model in (own, heq.CahnHilliard(0.2, 0.1))
    ]
    np.testing.assert_allclose(results[0].phi, results[1].phi, atol=1e-11)


def test_an_experts_split_is_used():
    density = "grad2(c)/50 + (c^2 - 1)^2/4"
    own = heq.GradientFlow(
        density, {"c": {}}, linear="grad2(c)/50 + 3/2*c^2", auxiliary=["(c^2 - 4)/sqrt(2)"]
    )
    own_run, same, other = (
        simulate(model, heq.Grid(16, 4), "sin(pi*x/2)/2", t_end=2, scheme="lcn", dt=0.5)
        for model in (own, heq.AllenCahn(0.2, gamma0=3), heq.AllenCahn(0.2))
    )
    np.testing.assert_allclose(own_run.c, same.phi, atol=1e-11)
    assert np.abs(own_run.c - other.phi).max() > 1e-3


@pytest.mark.parametrize(
    "model",
    [
        heq.PhaseFieldCrystal(0.3, b=0.1),
        heq.GradientFlow("a^4 + k*b^2", PAIR, {"k": "1/4"}, mobility_matrix=[[2, 1], [1, 2]]),
    ],
)
def test_a_model_is_its_spec(model):
    assert str(model_from_spec(model.to_spec())) == str(pickle.loads(pickle.dumps(model))) == str(model)
