"""From a model and its initial fields to the system that a scheme steps."""

from collections.abc import Mapping

import numpy as np

from heqcore.discrete.contrast import equilibrium_stiffnesses
from heqcore.discrete.start import start
from heqcore.discrete.stiffness import bulk_curvature
from heqcore.discrete.system import System
from heqcore.kernels import HOST, Device
from heqcore.models import GradientFlow
from heqcore.models.channels import partial
from heqcore.models.datum import Datum
from heqcore.models.flow import about
from heqcore.schemes.costs import splits
from heqcore.schemes.method import Method
from heqcore.solvers.equilibrium import Equilibrium
from heqcore.space import Grid
from heqcore.space.material import Material

# A field counts from an offset if it starts everywhere within this share of it. No digit is lost in that.
NEAR_OFFSET = 1 / 8


def choose_datum(
    model: GradientFlow,
    grid: Grid,
    fields: np.ndarray,
    t_start: float,
    arrays: Mapping[str, np.ndarray] | None,
    material: Material | None,
) -> Datum:
    """Each field counts from the first offset that the model subtracts from it, and near which it starts.

    One that also acts on itself without any offset may come to need its digits near 0, and counts from there.
    """
    if not (offsets := model.derive_on(grid).equations.offsets):
        return Datum(t_start)
    owners = np.array([member.partition("[")[0] for member in model.members])
    box = np.reshape(fields, (len(owners), *grid.shape))
    cells = box[:, material.inside] if material else box.reshape(len(owners), -1)

    def with_levels(cells: np.ndarray) -> Datum:
        levels = []
        for name in filter(offsets.__contains__, model.field_names):
            ends = np.array([cells[owners == name].min(), cells[owners == name].max()])
            levels += [(name, r) for r in offsets[name] if (abs(ends - r) <= NEAR_OFFSET * abs(r)).all()][:1]
        equations = about(model, Datum(t_start, tuple(levels))).derive_on(grid).equations
        shifted = np.flatnonzero(np.isin(owners, [name for name, _ in levels])).tolist()
        tied = {owners[field] for field in shifted if equations.uses_own_zero(field)}
        return Datum(t_start, tuple((name, r) for name, r in levels if name not in tied))

    datum = with_levels(cells)
    if np.isnan(cells[np.isin(owners, list(offsets))]).any():  # An equilibrium field is still to be found.
        moved, levels = about(model, datum), np.array([[datum.level(name)] for name in owners])
        system = System(moved, grid, moved.derive_on(grid), HOST, arrays, material)
        cells, state = system.space.from_box(box) - levels, system.allocate()
        start(system, Equilibrium(system).initial_fields(cells) if system.form.equilibria else cells, state)
        datum = with_levels(system.in_model_basis(system.on_cells(state)) + levels)
    return datum


def discretise(
    model: GradientFlow,
    grid: Grid,
    method: Method,
    fields: np.ndarray,
    device: Device,
    arrays: Mapping[str, np.ndarray] | None,
    material: Material | None,
) -> tuple[System, np.ndarray, float]:
    """The model on the grid, quadratized for the scheme.

    With it come the fields as rows of cells, with their equilibrium solved, and the stabiliser over the
    bulk's curvature.
    """
    kind = "lumped" if splits(model, grid, method) else "convex"
    kind = "exact" if method.tableau and method.tableau.keeps_quadratic_invariants else kind
    kind = "scalar" if method.auxiliary == "sav" else kind
    derivation = model.derive_on(grid, kind)
    derivation = derivation.without_auxiliaries() if method.exponential else derivation
    system = System(model, grid, derivation, device, arrays, material)
    fields = system.space.from_box(np.reshape(fields, (system.fields, *grid.shape)))
    if system.form.equilibria:
        fields = Equilibrium(system).initial_fields(fields)
    if not method.formula or system.derivation.energy.wells:
        return system, fields, 1.0
    # A linear scheme is explicit in a root's curvature, and needs at least as much in L to take large
    # steps. A well is about twice as curved as the hump beside it. Powers of two let runs share kernels.
    state, form = system.allocate(), system.form
    reading = start(system, fields, state)
    least, _, largest = reading.curvatures
    if form.wall_measures and form.radicand is not None:  # The walls' stiffest terms are not under the root.
        entries = (partial(partial(form.radicand, c.symbol), c.symbol) for c in form.channels)
        least, largest = np.transpose(
            [(e.min(), e.max()) for e in (system.evaluate(state.values, entry) for entry in entries)]
        )
    curvatures = 2.0 ** np.ceil(np.log2(np.maximum(largest, -2 * least)))
    lent = curvatures.copy()
    for field, stiffness in zip(
        form.equilibria, equilibrium_stiffnesses(system.derivation, grid, reading.curvatures[1]), strict=True
    ):
        own, sign = np.array([channel.field == field for channel in form.channels]), np.copysign(1, stiffness)
        lent[own], curvatures[own] = sign * np.maximum(sign * reading.curvatures[:, own], 0).max(axis=0), 0
    derivation = model.derive_on(grid, kind, dict(zip(form.channels, lent.tolist(), strict=True)))
    borrowed = (
        0.0 if derivation.energy.stabiliser == system.derivation.energy.stabiliser else curvatures.max()
    )
    overdamping = borrowed / (bulk_curvature(system, state, reading) or np.inf)
    return System(model, grid, derivation, device, arrays, material), fields, overdamping
