import pytest

import heqcore as heq


@pytest.mark.parametrize("name", ["current", "i"])
def test_an_output_named_i_does_not_replace_the_index_in_a_value_at_a_wall(name):
    model = heq.GradientFlow("sum(i, grad2(eta[i]))", {"eta": {"count": 2}})
    run = heq.simulate(
        model,
        heq.Grid(8, 1, boundary="no_flux"),
        0,
        t_end=0,
        walls={"x_low": {"value": {"eta": "i"}}},
        series={name: "7", "gradients": "integral(grad2(eta[1]) + grad2(eta[2]))"},
    )
    assert run.gradients[0].item() == pytest.approx(run.energy[0].item())
