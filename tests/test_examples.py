"""The shipped examples. Those with published values are run in test_reference.py."""

import re
from pathlib import Path

import pytest

import heqcore as heq
from heqcore import analysis
from heqcore.runfiles import read_document, resolve

EXAMPLES = Path(__file__).parents[1] / "config" / "examples"
GALLERY = Path(__file__).parents[1] / "docs" / "gallery.md"


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.stem)
def test_example_is_described_and_valid(path):
    assert path.read_text().startswith("# ")
    resolve(read_document(path).override({"sweep": None})).check_initial()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::heqcore.HeqWarning")
@pytest.mark.parametrize("name", ["spinodal", "flory_huggins", "swift_hohenberg", "box_3d"])
def test_a_pattern_grows_from_the_noise(name):
    result = heq.run(EXAMPLES / f"{name}.yaml")
    assert result.status == "completed"
    assert result.max_energy_rise <= 1e-12 * abs(result.energy).max()
    roughness = analysis.roughness(result)
    assert roughness[-1] > 10 * roughness[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::heqcore.HeqWarning")
@pytest.mark.parametrize("name", re.findall(r"images/(\w+)\.png", GALLERY.read_text(encoding="utf-8")))
def test_the_gallery_runs_with_no_warning(name):
    result = heq.run(EXAMPLES / f"{name}.yaml")
    assert result.status == "completed"
    supplied = result.work[-1] if "work" in result else 0
    assert result.energy[-1] - result.energy[0] < supplied


@pytest.mark.slow
@pytest.mark.full_size
def test_coarsening_exponent_is_near_one_third(tmp_path):
    ensemble = heq.sweep(EXAMPLES / "coarsening.yaml", output=tmp_path / "coarsening.zarr", workers=1)
    fit = analysis.fit_power_law(analysis.characteristic_length(ensemble)).compute()
    assert fit.samples == 8
    assert 0 < fit.uncertainty < 0.01
    # 1/3 is approached from below, and this range still tells it from the rival laws 1/4 and 1/2.
    assert (1 / 4 + 1 / 3) / 2 < fit.exponent < 1 / 3 + 2 * fit.uncertainty
