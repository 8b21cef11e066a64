"""A run file, checked and with its defaults filled in."""

import functools
import hashlib
import json
import math
import operator
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from heqcore.datafiles.reading import Warn
from heqcore.expressions import evaluate, names_in
from heqcore.kernels import Device, choose_device
from heqcore.machine import check_fit
from heqcore.models import GradientFlow, model_from_spec
from heqcore.models.flow import with_walls
from heqcore.models.observables import Observables
from heqcore.models.packing import pack
from heqcore.runfiles.data_file import DataFile
from heqcore.runfiles.document import Document
from heqcore.runfiles.initial import FieldBuilder, is_random, is_smooth
from heqcore.runfiles.kept_grains import merger_warning
from heqcore.runfiles.placing import check_finite
from heqcore.runfiles.schedule import Request, default_times, requested_times
from heqcore.runfiles.sources import ArraySource, Source, describe, fingerprint
from heqcore.runfiles.watching import Watching
from heqcore.schemes import Integrator, Method, memory_bytes, relative_cost
from heqcore.schemes.clock import Clock
from heqcore.schemes.inputs import Formulated
from heqcore.space import Grid
from heqcore.space.material import Material
from heqcore.stores.contents import Contents

# Version 0.1.0 put a hash of its solver's source into the names of a sweep's runs. The same text still goes
# in, so that its runs keep their names. Which numerics computed a run is recorded inside it.
_NAME_SALT = "80143590be155d44eaff"

# A run asks for its model a dozen times. It is not kept in the spec, since a sweep holds thousands of those.
_latest_model: "weakref.WeakKeyDictionary[RunSpec, GradientFlow]" = weakref.WeakKeyDictionary()


class _Inputs(NamedTuple):
    """The initial fields, the array parameters, any mask, the grains' numbers, and reasons to doubt them."""

    fields: np.ndarray
    arrays: dict[str, np.ndarray]
    material: Material | None
    grains: dict[str, np.ndarray | None]
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class RunSpec:
    """All that decides one run. It holds plain data, so it can travel to a worker.

    ``model_block`` only describes the array parameters, whose sources are in ``arrays``; likewise the
    ``grid`` and the ``mask``. ``initial_parameters`` are the parameters on which the initial fields and
    the mask depend, directly or not. ``t_start`` is None if it was left out. ``kept`` has the families
    that keep their grains apart, with the numbers of those in a stored state.
    """

    document: Document = field(repr=False)
    model_block: dict[str, Any]
    parameters: dict[str, float | str]
    arrays: dict[str, ArraySource]
    walls: dict[str, dict[str, Any]]
    grid: Grid
    mask: str | ArraySource | None
    model_chose_method: bool
    """If so, the grid's method was left out, and is no part of the run's name."""
    initial: dict[str, Source]
    initial_parameters: set[str]
    kept: dict[str, ArraySource | None]
    seed: int
    method: Method
    t_start: float | None
    t_end: float
    output: dict[str, Request]
    watching: Watching
    contents: Contents

    @property
    def clock(self) -> Clock:
        return Clock(self.t_start or 0.0)

    @property
    def observables(self) -> Observables:
        return self.watching.observables(self.model, self.grid)

    @property
    def model(self) -> GradientFlow:
        if (model := _latest_model.get(self)) is None:
            parts = operator.attrgetter("model_block", "walls", "grid")
            alike = [known for spec, known in list(_latest_model.items()) if parts(spec) == parts(self)]
            model = (
                alike[0] if alike else with_walls(model_from_spec(self.model_block), self.walls, self.grid)
            )
            _latest_model.clear()
            _latest_model[self] = model
        return model

    @property
    def times(self) -> np.ndarray:
        if "times" in self.output:
            return requested_times(self.output["times"], self.t_end, self.clock)
        return default_times(self.t_end, self.method.dt, self.clock)

    @property
    def snapshots(self) -> np.ndarray:
        request = self.output.get("snapshots", sorted({self.clock.start, self.t_end}))
        return requested_times(request, self.t_end, self.clock)

    @property
    def input_files(self) -> list[Path]:
        sources = (*self.initial.values(), *self.arrays.values(), self.mask)
        return [path for source in sources if isinstance(source, DataFile) for path in source.paths]

    def run_file(self) -> dict[str, Any]:
        """The resolved run file, as JSON-able data."""
        start = {} if self.t_start is None else {"t_start": self.t_start}
        stop = {} if self.watching.stop is None else {"stop": self.watching.stop}
        return {
            "model": self.model_block,
            "grid": self._grid_block(),
            **({"walls": self.walls} if self.walls else {}),
            "initial": {name: describe(source) for name, source in self.initial.items()},
            "seed": self.seed,
            "time": {**self.method.to_spec(), **start, "t_end": self.t_end, **stop},
            "output": self.output | self.watching.output_block() | self._precision,
        }

    @property
    def _precision(self) -> dict[str, str]:
        return {} if self.contents.dtype == "float64" else {"dtype": self.contents.dtype}

    def _grid_block(self) -> dict[str, Any]:
        return (replace(self.grid, method=None) if self.model_chose_method else self.grid).to_spec()

    @functools.cached_property
    def initial_key(self) -> str:
        """A hash that is equal for runs which build the same initial fields, at the same time."""
        sources = [(name, self._fingerprint(self.initial[name], f"initial.{name}")) for name in self.initial]
        parameters = {**self.parameters, **self._array_fingerprints}
        used = {name: value for name, value in parameters.items() if name in self.initial_parameters}
        seed = self.seed if any(map(is_random, self.initial.values())) else None
        mask = {} if self.mask is None else {"mask": self._fingerprint(self.mask, "grid.mask")}
        optional = filter(None, (self.contents.counts, self.t_start))
        return _hash(sources, used, seed, self._grid_block() | mask, *optional)

    @functools.cached_property
    def _array_fingerprints(self) -> dict[str, Any]:
        arrays = self.arrays.items()
        return {name: self._fingerprint(source, f"model.parameters.{name}") for name, source in arrays}

    def _fingerprint(self, source: Source, key: str) -> Any:
        with self.document.locating(key):
            return fingerprint(source)

    @property
    def inputs_key(self) -> str:
        """A hash that is equal for runs with the same initial fields and the same array parameters."""
        return _hash(self.initial_key, self._array_fingerprints)

    @functools.cached_property
    def trajectory(self) -> str:
        """A hash of the problem and the method, apart from the end and the output."""
        model = self.model_block
        if self.arrays:
            model = {**model, "parameters": model["parameters"] | self._array_fingerprints}
        return _hash(
            model, self.initial_key, self.seed, self.method.to_spec(), *([self.walls] if self.walls else [])
        )

    @property
    def extent(self) -> str:
        """A hash of the end time, the stop and the output."""
        return _hash(self.t_end, self.output, *self.watching.fingerprints(), *self._precision.values())

    @property
    def family(self) -> str:
        """The first part of the key, which runs share if one can continue the other."""
        return _hash(self.trajectory, _NAME_SALT)

    @property
    def key(self) -> str:
        """The name of this run in a sweep's run store. No change to heqcore alters it."""
        return f"{self.family}-{self.extent[:12]}"

    def memory_bytes(self) -> int:
        """About how much memory the solver takes, with snapshots going to disk."""
        return self._memory_bytes

    @functools.cached_property
    def _memory_bytes(self) -> int:
        inputs = 2 * self.state_bytes() + 8 * self.grid.size * len(self.arrays)
        inputs += 8 * self.grid.size * self.observables.rows(self.grid, self.contents.n_rows)
        return memory_bytes(self.model, self.grid, self.method, self._material_cells) + inputs

    @functools.cached_property
    def _material_cells(self) -> int | None:
        material = None if self.mask is None else self.read_material(lambda doubt: None)
        return int(material.inside.sum()) if material else None

    def state_bytes(self) -> int:
        return 8 * self.grid.size * self.contents.n_rows

    def snapshot_bytes(self) -> int:
        """With its derived fields."""
        return np.dtype(self.contents.dtype).itemsize * self.grid.size * self.contents.n_stored

    def disk_bytes(self) -> int:
        """About the size of the store: snapshots, series, a checkpoint of several states, small files."""
        series = 16 * len(self.times) * (1 + self.contents.n_series)
        return len(self.snapshots) * self.snapshot_bytes() + 8 * self.state_bytes() + series + 40_000

    def cost(self) -> float:
        """A rough cost, to compare with other runs'."""
        return relative_cost(self.model, self.grid, self.method, self.clock.elapsed(self.t_end))

    def check_memory(self, limit_bytes: int | None = None) -> None:
        """Refuse a run that needs more than ``limit_bytes``, by default this machine's memory."""
        with self.document.locating("grid.shape"):
            check_fit(self.memory_bytes(), f"a grid of shape {self.grid.shape}", limit_bytes)

    def checked_device(self, name: str, threads: int = 1) -> Device:
        """Refuse a device that cannot be used, or has too little memory of its own."""
        device = choose_device(name, threads)
        with self.document.locating("grid.shape"):
            device.check_fit(self.memory_bytes(), self.grid.size, f"a grid of shape {self.grid.shape}")
        return device

    def check_initial(self) -> None:
        """Refuse initial fields and arrays that cannot be read, have the wrong shape or are not finite."""
        self.initial_fields()

    def initial_fields(self) -> np.ndarray:
        """The fields at the start, a row for each member in the model's order. A row with no value is NaN."""
        return self._read_inputs().fields

    @functools.cached_property
    def initial_warnings(self) -> tuple[str, ...]:
        """Reasons to doubt that the initial fields and the arrays are what the user meant."""
        return self._read_inputs().warnings

    def read_material(self, warn: Warn) -> Material | None:
        """This comes before all other reading, so it refuses a grid that is too large for that."""
        with self.document.locating("grid.shape"):
            check_fit(4 * self.state_bytes(), f"a grid of shape {self.grid.shape}")
        with self.document.locating("grid.mask"):
            if isinstance(self.mask, str):
                return Material.from_text(self.mask, self.grid, self._numbers)
            return Material(np.ascontiguousarray(self.mask.as_mask(self.grid, warn))) if self.mask else None

    def _read_inputs(self) -> _Inputs:
        doubts: list[str] = []
        arrays, material = {}, self.read_material(doubts.append)
        inside = material.inside if material else None
        for name, array in self.arrays.items():
            with self.document.locating(f"model.parameters.{name}"):
                arrays[name] = array.as_field(self.grid, doubts.append, inside)
                self._check_within(inside, arrays[name], name)
        parameters = self._parameters_at_start(arrays)
        builder = FieldBuilder(self.grid, parameters, self.seed, doubts.append, inside, self.clock.start)
        fields = np.full((self.contents.n_rows, *self.grid.shape), np.nan)
        grains: dict[str, np.ndarray | None] = dict.fromkeys(self.kept)
        for name, source in self.initial.items():
            with self.document.locating(f"initial.{name}"):
                rows = self.contents.rows(name)
                fields[rows] = builder.build(
                    name, source, self.contents.counts.get(name), functools.partial(self._packs, name)
                )
                self._check_within(inside, fields[rows], f"the initial {name}")
                labels = builder.labels.get(name)
                if name in self.kept:
                    stored = self.kept[name]
                    grains[name] = stored.as_field(self.grid, lambda doubt: None) if stored else labels
                elif name in self.contents.counts and not isinstance(source, str | float):
                    doubts += filter(
                        None, [merger_warning(name, self.model, self.grid, fields[rows], labels)]
                    )
        # The warnings are kept, since the files may be gone or replaced by the end of the run.
        vars(self)["initial_warnings"] = tuple(doubts)
        return _Inputs(fields, arrays, material, grains, tuple(doubts))

    def _packs(self, family: str, count: int) -> bool:
        return (
            family in self.kept and pack(self.model, self.grid, {family: count}).model.counts[family] == count
        )

    def _check_within(self, inside: np.ndarray | None, values: np.ndarray, what: str) -> None:
        if inside is not None:
            for member in values.reshape(-1, *self.grid.shape):
                check_finite(member, self.grid, f"within the mask, {what}", inside)

    @property
    def _numbers(self) -> dict[str, float]:
        return {name: value for name, value in self.parameters.items() if not isinstance(value, str)}

    def _parameters_at_start(self, arrays: Mapping[str, np.ndarray]) -> Mapping[str, Any]:
        if self.initial_parameters <= self._numbers.keys():
            return self._numbers
        with self.document.locating("model.parameters"):
            coordinates = {"t": self.clock.start, **self.grid.mesh()}
            return self.model.parameter_values(self.initial_parameters, coordinates, arrays)

    def _smooth_formulas(self) -> Formulated:
        formulas: list[Any] = []
        for name in self.contents.field_names:
            source = self.initial.get(name, math.nan)
            behind = self.model.parameters_behind(names_in(source) if isinstance(source, str) else [])
            smooth = not behind & self.arrays.keys() and all(
                map(is_smooth, [source, *map(self.parameters.get, behind)])
            )
            for index in range(1, self.contents.counts.get(name, 1) + 1):
                formulas.append(functools.partial(self._evaluate, source, behind, index) if smooth else None)
        return formulas

    def _evaluate(self, source: Any, parameters: set[str], index: int, grid: Grid) -> Any:
        names = {"t": self.clock.start, **grid.mesh()}
        values = self.model.parameter_values(parameters, names, {})
        return evaluate(source, {"i": index, **names, **values}) if isinstance(source, str) else source

    def integrator(self, threads: int, device: str = "auto") -> Integrator:
        """The solver at the start."""
        self.check_memory()
        chosen = self.checked_device(device, threads)
        fields, arrays, material, grains, _ = self._read_inputs()
        with self.document.locating("initial"):
            return Integrator(
                *(self.model, self.grid, self.method, fields, chosen, self.seed, arrays, material),
                *(self.clock, self._smooth_formulas()),
                # A file may be gone or replaced by then.
                rebuild=None if self.input_files else self.initial_fields,
                grains=grains,
            )


def _hash(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:20]
