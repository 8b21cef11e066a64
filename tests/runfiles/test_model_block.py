import pytest

import heqcore as heq


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"epsilon": 0.5}, "model.name: the model has no name; give one of allen_cahn, .* or a free_energy"),
        ({"fields": {"phi": {}}}, "model.name: the model has no name"),
        ({"free_energy": "phi^2", "fields": {"phi": {}}, "epsilon": 1}, "epsilon is for a built-in model"),
        ({"free_energy": "phi^2", "fields": {"phi": {}}, "mobility": 1}, "belongs to each field"),
    ],
)
def test_a_model_without_a_name_is_told_so(run_file, model, message):
    with pytest.raises(heq.InputError, match=message):
        heq.run(run_file | {"model": model})
