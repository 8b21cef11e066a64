import copy
import dataclasses
import inspect
import json
import operator
import pickle

import pytest

import heqcore as heq
from heqcore.models import model_from_spec

HOW = "cannot be changed.*make a new one"


class Wide(heq.AllenCahn):
    def __init__(self, width):
        self.width = width
        super().__init__(epsilon=width / 2)
        self.epsilon = width / 2
        self.width += 0


MODELS = {
    "built in": lambda: heq.AllenCahn(epsilon=0.3),
    "own": lambda: heq.GradientFlow("epsilon*grad2(c) + c^4", {"c": {}}, {"epsilon": 0.3}),
    "subclass": lambda: Wide(0.6),
    "pickled": lambda: pickle.loads(pickle.dumps(Wide(0.6))),
    "deep copy": lambda: copy.deepcopy(heq.ThinFilm(0.3)),
    "copy": lambda: copy.copy(heq.ThinFilm(0.3)),
}


@pytest.mark.parametrize("kind", MODELS)
def test_a_model_refuses_every_change(kind):
    model = MODELS[kind]()
    for name in ("epsilon", "epsilom", "mobility", "parameters", "conserved", "field_names", "width"):
        with pytest.raises(AttributeError, match=HOW):
            setattr(model, name, 0.6)
    with pytest.raises(AttributeError, match=HOW):
        del model.parameters
    with pytest.raises(TypeError, match=rf"{HOW}.*epsilon\W+0\.6"):
        model.parameters["epsilon"] = 0.6
    for change in (
        lambda values: values.update(epsilon=0.6),
        lambda values: operator.ior(values, {"epsilon": 0.6}),
        lambda values: operator.delitem(values, "epsilon"),
        lambda values: values.setdefault("k", 1),
        lambda values: values.pop("epsilon"),
        lambda values: values.popitem(),
        lambda values: values.clear(),
    ):
        with pytest.raises(TypeError, match=HOW):
            change(model.parameters)
    assert model.parameters["epsilon"] == 0.3
    assert model == MODELS[kind]()


def test_parameters_read_as_a_dict_and_their_copies_can_change():
    values = heq.AllenCahn(0.3).parameters
    assert values == json.loads(json.dumps(values)) == {"epsilon": 0.3, "mobility": 1, "gamma0": 1}
    for other in (dict(values), values | {}, values.copy(), copy.copy(values), copy.deepcopy(values)):
        other["epsilon"] = 0.6
        assert heq.AllenCahn(**other) == heq.AllenCahn(0.6)


def test_subclasses_keep_their_attributes_and_signatures():
    @dataclasses.dataclass(eq=False)
    class Quartic(heq.GradientFlow):
        k: float

        def __post_init__(self):
            super().__init__("k*grad2(c) + c^4", {"c": {}}, {"k": self.k})
            self.label = "quartic"

    assert (Quartic(2).k, Quartic(2).label, Wide(1).width) == (2, "quartic", 1)
    assert list(inspect.signature(Wide).parameters) == ["width"]


def test_a_model_shares_nothing_with_its_arguments_or_its_spec():
    fields, parameters, auxiliary = {"c": {"mobility": 2}}, {"k": 1}, []
    model = heq.GradientFlow("k*grad2(c) + c^4", fields, parameters, auxiliary=auxiliary)
    before, spec = repr(model), model.to_spec()
    fields["c"]["mobility"] = parameters["k"] = spec["parameters"]["k"] = spec["fields"]["c"]["mobility"] = 5
    auxiliary.append("c^2")
    assert repr(model) == before


def test_a_run_uses_what_a_subclass_of_a_built_in_model_redefines():
    class Tilted(heq.AllenCahn):
        density = heq.AllenCahn.density + " + phi/10"

    assert model_from_spec(Tilted(0.3).to_spec()) == Tilted(0.3) != heq.AllenCahn(0.3)


def test_a_grid_says_how_to_get_a_changed_one():
    grid = heq.Grid(8, 1)
    for name in ("shape", "spacing", "nx"):
        with pytest.raises(AttributeError, match=HOW):
            setattr(grid, name, 16)
    assert dataclasses.replace(pickle.loads(pickle.dumps(grid)), length=2) == heq.Grid(8, 2)
    with pytest.raises(heq.InputError, match="dealias must be True or False"):
        heq.Grid(8, 1, dealias="false")
