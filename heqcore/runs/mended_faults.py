"""The signs, in a stored run, of a fault that a later revision of the numerics has mended.

Revision 1 took a small correction as proof that a step was solved, so it could freeze or lag with no warning.
The built-in models were not affected. docs/upgrading.md lists the signs, and how well they tell.
"""

import contextlib
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from heqcore.errors import InputError
from heqcore.machine import check_fit
from heqcore.models import model_from_spec
from heqcore.models.channels import channels_in
from heqcore.models.domain import edges_of
from heqcore.runfiles import RunSpec, read_document, resolve
from heqcore.runfiles.initial import is_rearranged
from heqcore.schemes.checkpoint import FALLBACK, Checkpoint
from heqcore.schemes.fixed import STIFF_STABILISER
from heqcore.schemes.integrator import Start, examine_start
from heqcore.schemes.method import DEFAULT_TOLERANCE, Method
from heqcore.space import Grid
from heqcore.stores import Store, StoreState
from heqcore.stores.sweep_output import sweep_origins
from heqcore.versions import FIRST_RELEASE

if TYPE_CHECKING:
    import xarray as xr

# The energy identity has failed if one step's defect is this share of the energy's whole change. Tightly
# coupled fields went wrong at a smaller one. Both grow with a loose tolerance, up to a limit.
DEFECT_SHARE, COUPLED_DEFECT_SHARE, LARGEST_DEFECT_SHARE = 3e-2, 3e-4, 0.1
# A defect below this share of the energy itself is noise.
NOISE = 1e-7
# A run is at rest once its energy moves by less than this share of its whole change.
AT_REST = 1e-12
FINITE_VOLUMES_SINCE = 3
_TOLERANCES = {"time.tolerance", "time.solver_tolerance"}


class _Record(NamedTuple):
    """What a stored run shows of itself."""

    run_file: Mapping[str, Any]
    energies: np.ndarray
    defect: float
    diverged: bool = False


def screen(store: Store, stored: StoreState, spec: RunSpec | None = None) -> StoreState:
    """``stored``, or the state ``wrong`` with the reason. A ``spec`` of another run is passed over."""
    if stored.state == "diverged" and (stored.revision or 0) < FINITE_VOLUMES_SINCE and _may_go_on(store):
        return replace(stored, state="wrong", message=f"{stored.origin} stopped on a flow that may now go on")
    if stored.finished and stored.revision == FINITE_VOLUMES_SINCE:
        attrs = store.read_numbers()[0]
        fault = _nonlocal_fault(json.loads(attrs["run_file"]), attrs.get("method"))
        return replace(stored, state="wrong", message=fault) if fault else stored
    if not (stored.finished and stored.revision == FIRST_RELEASE.revision):
        return stored
    attrs, (energies, defects) = store.read_numbers("energy", "energy_law_residual")
    record = _Record(json.loads(attrs["run_file"]), energies, defects[0], stored.state == "diverged")
    fault = _fault(record, spec if spec and spec.trajectory == stored.trajectory else None, stored.trajectory)
    return replace(stored, state="wrong", message=fault) if fault else stored


def _may_go_on(store: Store) -> bool:
    """Whether the run's model has an edge or a varying mobility, which could stop earlier revisions."""
    run_file = json.loads(store.read_numbers()[0]["run_file"])
    form = model_from_spec(run_file["model"]).derive(len(run_file["grid"]["shape"])).energy.form
    return bool(form.varying or edges_of(form))


def _nonlocal_fault(run_file: Mapping[str, Any], space: str | None) -> str:
    """On finite volumes, revision 3 took a linear scheme's stabiliser of invlap(u) for one of u."""
    time, block = run_file["time"], run_file["model"]
    linear_scheme = isinstance(time["scheme"], str) and Method(time["scheme"], time.get("dt")).formula
    if space != "finite_volume" or not linear_scheme or "linear" in block:
        return ""
    grid = Grid(**run_file["grid"] | {"method": space, "dealias": False})
    radicand = model_from_spec(block).derive_on(grid).energy.form.radicand
    if radicand is None or not any(channel.derivative.is_nonlocal for channel in channels_in(radicand)):
        return ""
    return "the run has a fault that has since been mended: its linear scheme misread a nonlocal term"


def fault_in_checkpoint(checkpoint: Checkpoint, spec: RunSpec) -> str:
    """Why a run must not go on from a checkpoint, or ""."""
    if checkpoint.revision == FINITE_VOLUMES_SINCE:
        fallen_back = str(checkpoint.solver.get(FALLBACK, ""))
        return _nonlocal_fault(spec.run_file(), "finite_volume" if fallen_back else spec.grid.method)
    if checkpoint.revision != FIRST_RELEASE.revision:
        return ""
    energies = np.append(checkpoint.series[:, 0], checkpoint.energy)
    return _fault(_Record(spec.run_file(), energies, checkpoint.energy_law_residual), spec, spec.trajectory)


def faults_in_sweep(result: "xr.Dataset") -> np.ndarray:
    """For each run in a sweep's output, its fault or "". There, only the energy identity can be judged."""
    run_file, dims = json.loads(result.attrs["run_file"]), result["status"].dims
    faults = np.full(result["status"].shape, "", object)
    swept = {result[dim].attrs["key"]: result[dim] for dim in dims}
    if ("name" in run_file["model"] and "model" not in swept) or result["time"].values[:1].tolist() != [0]:
        return faults
    suspects = np.broadcast_to(sweep_origins(result)[1] == FIRST_RELEASE.revision, faults.shape)
    if suspects.any():
        share = _allowed_share(run_file, *(np.nanmax(swept[key]) for key in swept.keys() & _TOLERANCES))
        energies, defects = result["energy"].values, result["energy_law_residual"].values
        for cell in map(tuple, np.argwhere(suspects)):
            faults[cell] = _said(_failed_identity(energies[cell], defects[cell], share))
    return faults


def _fault(record: _Record, spec: RunSpec | None, trajectory: str | None) -> str:
    own_model = "name" not in record.run_file["model"]
    if spec is None and (own_model or any(isinstance(s, dict) for s in record.run_file["initial"].values())):
        spec = _rebuild(record.run_file, trajectory)
    if spec and any(is_rearranged(source, spec.grid) for source in spec.initial.values()):
        return _said("its initial file was read transposed or unsorted")
    if not own_model:
        return ""
    share, energies = _allowed_share(record.run_file), record.energies[np.isfinite(record.energies)]
    # The recorded energies may begin late, so the first one is found before the identity is said to fail.
    doubtful = len(energies) < 2 or _failed_identity(energies, record.defect, share)
    start = _start(spec, bool(doubtful)) if spec else None
    if start:
        energies = np.append(start.energy, energies)
        if start.immobile_jump:
            return _said("its mobility vanishes on both sides of a jump, which froze or leaked")
        if start.overdamping > STIFF_STABILISER:
            return _said("a very strong stabiliser held its linear scheme back")
    if (
        record.diverged
        and len(energies) > 2
        and abs(energies[-1] - energies[-2]) < AT_REST * np.ptp(energies)
    ):
        return _said("it ended as diverged after its fields had come to rest")
    return _said(_failed_identity(energies, record.defect, share))


def _said(sign: str) -> str:
    return sign and f"the run shows a fault of {FIRST_RELEASE} that has since been mended: {sign}"


def _allowed_share(run_file: Mapping[str, Any], *swept_tolerances: float) -> float:
    tolerances = (run_file["time"].get(key.removeprefix("time."), 0) for key in _TOLERANCES)
    looseness = max(DEFAULT_TOLERANCE, *tolerances, *swept_tolerances) / DEFAULT_TOLERANCE
    share = COUPLED_DEFECT_SHARE if len(run_file["initial"]) > 1 else DEFECT_SHARE
    return min(share * looseness, LARGEST_DEFECT_SHARE)


def _failed_identity(energies: np.ndarray, defect: float, share: float) -> str:
    energies = energies[np.isfinite(energies)]
    if len(energies) < 2:
        return ""
    change = float(np.abs(np.diff(energies)).sum())
    if not defect > max(share * change, NOISE * abs(energies[0])):
        return ""
    return (
        f"its steps were not solved, since its energy identity fails by {defect:.2g} in one step while its "
        f"energy changes by {change:.2g} in all"
    )


def _rebuild(run_file: Mapping[str, Any], trajectory: str | None) -> RunSpec | None:
    """The run, unless it began from an array, or from a file that is gone or has changed."""
    with contextlib.suppress(InputError):
        spec = resolve(read_document(run_file))
        return spec if spec.trajectory == trajectory else None
    return None


def _start(spec: RunSpec, wanted: bool) -> Start | None:
    """The run at t = 0, if that is ``wanted`` or can show a fault, and if this machine can hold it."""
    derivation = spec.model.derive(spec.grid.ndim)
    stabilised = spec.method.formula and not derivation.energy.wells
    if wanted or stabilised or derivation.energy.form.mobilities:
        with contextlib.suppress(InputError):
            check_fit(spec.memory_bytes() // 3, "the start")
            return examine_start(spec.model, spec.grid, spec.method, spec.initial_fields())
    return None
