"""A run file, checked and with its defaults filled in."""

import functools
import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from heqcore.datafiles.data_file import DataFile, Warn
from heqcore.errors import InputError
from heqcore.expressions import nearest
from heqcore.machine import check_fit
from heqcore.models import BUILT_IN, GradientFlow, model_from_spec
from heqcore.models.flow import with_walls
from heqcore.runfiles.arrays import (
    ArraySource,
    check_finite,
    describe_array,
    read_array,
    refuse_file_name,
    resolve_array,
)
from heqcore.runfiles.document import Document
from heqcore.runfiles.initial import (
    FieldBuilder,
    Source,
    describe,
    fingerprint,
    is_random,
    names_used,
    resolve_sources,
)
from heqcore.runfiles.mask import MaskSource, check_test, read_material, resolve_mask
from heqcore.runfiles.schedule import Request, default_times, requested_times, resolve_request
from heqcore.runfiles.schema import (
    GridBlock,
    ModelBlock,
    RunFile,
    TableauBlock,
    TimeBlock,
    is_array,
    parse_block,
)
from heqcore.schemes import Integrator, Method, memory_bytes, relative_cost
from heqcore.space import Grid
from heqcore.space.material import Material
from heqcore.stores.contents import Contents
from heqcore.stores.variables import check_field_names

MAX_STEPS = 10**11
# Version 0.1.0 put a hash of its solver's source into the names of a sweep's runs. The same text still goes
# in, so that its runs keep their names. Which numerics computed a run is recorded inside it.
_NAME_SALT = "80143590be155d44eaff"
# The implicit midpoint rule keeps the thermal spectrum of a linear flow at any step.
_SCHEME_FOR_NOISE = "gauss2"


class _Inputs(NamedTuple):
    """The initial fields, the array parameters, any mask, and the reasons to doubt them."""

    fields: np.ndarray
    arrays: dict[str, np.ndarray]
    material: Material | None
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class RunSpec:
    """All that decides one run. It holds plain data, so it can travel to a worker.

    ``model_block`` only describes the array parameters, whose sources are in ``arrays``; likewise the
    ``grid`` and the ``mask``. ``initial_parameters`` are the parameters on which the initial fields and
    the mask depend, directly or not.
    """

    model_block: dict[str, Any]
    field_names: tuple[str, ...]
    parameters: dict[str, float | str]
    grid: Grid
    initial: dict[str, Source]
    seed: int
    method: Method
    t_end: float
    output: dict[str, Request]
    document: Document = field(repr=False)
    counts: dict[str, int] = field(default_factory=dict)
    driven: bool = False
    arrays: dict[str, ArraySource] = field(default_factory=dict)
    initial_parameters: frozenset[str] = frozenset()
    mask: MaskSource | None = None
    walls: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def contents(self) -> Contents:
        return Contents(self.field_names, self.counts, self.driven)

    @property
    def model(self) -> GradientFlow:
        return with_walls(model_from_spec(self.model_block), self.walls, self.grid)

    @property
    def times(self) -> np.ndarray:
        if "times" in self.output:
            return requested_times(self.output["times"], self.t_end)
        return default_times(self.t_end, self.method.dt)

    @property
    def snapshots(self) -> np.ndarray:
        return requested_times(self.output.get("snapshots", sorted({0.0, self.t_end})), self.t_end)

    @property
    def input_files(self) -> list[Path]:
        sources = (*self.initial.values(), *self.arrays.values(), self.mask)
        return [source.path for source in sources if isinstance(source, DataFile)]

    def run_file(self) -> dict[str, Any]:
        """The resolved run file, as JSON-able data."""
        return {
            "model": self.model_block,
            "grid": self.grid.to_spec(),
            **({"walls": self.walls} if self.walls else {}),
            "initial": {name: describe(source) for name, source in self.initial.items()},
            "seed": self.seed,
            "time": {**self.method.to_spec(), "t_end": self.t_end},
            "output": self.output,
        }

    @functools.cached_property
    def initial_key(self) -> str:
        """A hash that is equal for runs which build the same initial fields."""
        sources = []
        for name, source in self.initial.items():
            with self.document.locating(f"initial.{name}"):
                sources.append((name, fingerprint(source)))
        parameters = {**self.parameters, **self._array_fingerprints}
        used = {name: value for name, value in parameters.items() if name in self.initial_parameters}
        seed = self.seed if any(map(is_random, self.initial.values())) else None
        with self.document.locating("grid.mask"):
            grid = self.grid.to_spec() | ({} if self.mask is None else {"mask": fingerprint(self.mask)})
        return _hash(sources, used, seed, grid, *([self.counts] if self.counts else []))

    @functools.cached_property
    def _array_fingerprints(self) -> dict[str, Any]:
        found = {}
        for name, source in self.arrays.items():
            with self.document.locating(f"model.parameters.{name}"):
                found[name] = fingerprint(source)
        return found

    @property
    def inputs_key(self) -> str:
        """A hash that is equal for runs with the same initial fields and the same array parameters."""
        return _hash(self.initial_key, self._array_fingerprints)

    @functools.cached_property
    def trajectory(self) -> str:
        """A hash of the problem and the method, apart from the end time and the output."""
        model = self.model_block
        if self.arrays:
            model = {**model, "parameters": model["parameters"] | self._array_fingerprints}
        return _hash(
            model, self.initial_key, self.seed, self.method.to_spec(), *([self.walls] if self.walls else [])
        )

    @property
    def extent(self) -> str:
        """A hash of the end time and the output."""
        return _hash(self.t_end, self.output)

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
        inputs = 2 * self.state_bytes() + 8 * self.grid.size * len(self.arrays)
        return memory_bytes(self.model, self.grid, self.method, self._material_cells) + inputs

    @functools.cached_property
    def _material_cells(self) -> int | None:
        material = self._read_material(lambda doubt: None)
        return int(material.inside.sum()) if material else None

    def _read_material(self, warn: Warn) -> Material | None:
        if self.mask is None:
            return None
        with self.document.locating("grid.shape"):
            check_fit(4 * self.state_bytes(), f"a grid of shape {self.grid.shape}")
        with self.document.locating("grid.mask"):
            return read_material(self.mask, self.grid, self.parameters, warn)

    def state_bytes(self) -> int:
        return 8 * self.grid.size * self.contents.n_rows

    def disk_bytes(self) -> int:
        """About the size of the store: snapshots, series, a checkpoint of several states, small files."""
        series = 16 * len(self.times) * (1 + self.contents.n_series)
        return (len(self.snapshots) + 8) * self.state_bytes() + series + 40_000

    def cost(self) -> float:
        """A rough cost, to compare with other runs'."""
        return relative_cost(self.model, self.grid, self.method, self.t_end)

    def check_memory(self, limit_bytes: int | None = None) -> None:
        """Refuse a run that needs more than ``limit_bytes``, by default this machine's memory."""
        with self.document.locating("grid.shape"):
            check_fit(self.memory_bytes(), f"a grid of shape {self.grid.shape}", limit_bytes)

    def check_initial(self) -> None:
        """Refuse initial fields and arrays that cannot be read, have the wrong shape or are not finite."""
        self.initial_fields()

    def initial_fields(self) -> np.ndarray:
        """The fields at t = 0, a row for each member in the model's order. A row with no value is NaN."""
        return self._read_inputs().fields

    @functools.cached_property
    def initial_warnings(self) -> tuple[str, ...]:
        """Reasons to doubt that the initial fields and the arrays are what the user meant."""
        return self._read_inputs().warnings

    def _read_inputs(self) -> _Inputs:
        with self.document.locating("grid.shape"):
            check_fit(4 * self.state_bytes(), f"a grid of shape {self.grid.shape}")
        doubts: list[str] = []
        arrays, material = {}, self._read_material(doubts.append)
        for name, array in self.arrays.items():
            with self.document.locating(f"model.parameters.{name}"):
                arrays[name] = read_array(array, self.grid, doubts.append)
                self._check_within(material, arrays[name], name)
        builder = FieldBuilder(self.grid, self._parameters_at_start(arrays), self.seed, doubts.append)
        fields = np.full((self.contents.n_rows, *self.grid.shape), np.nan)
        for name, source in self.initial.items():
            with self.document.locating(f"initial.{name}"):
                fields[self.contents.rows(name)] = builder.build(name, source, self.counts.get(name))
                self._check_within(material, fields[self.contents.rows(name)], f"the initial {name}")
        # The warnings are kept, since the files may be gone or replaced by the end of the run.
        vars(self)["initial_warnings"] = tuple(doubts)
        return _Inputs(fields, arrays, material, tuple(doubts))

    def _check_within(self, material: Material | None, values: np.ndarray, what: str) -> None:
        for member in values.reshape(-1, *self.grid.shape) if material else ():
            check_finite(
                member, self.grid, f"within the mask, {what}", material is not None and material.inside
            )

    def _parameters_at_start(self, arrays: Mapping[str, np.ndarray]) -> Mapping[str, Any]:
        numbers = {name: value for name, value in self.parameters.items() if not isinstance(value, str)}
        if self.initial_parameters <= numbers.keys():
            return numbers
        with self.document.locating("model.parameters"):
            return self.model.parameter_values(self.initial_parameters, self.grid.mesh(), arrays)

    def integrator(self, threads: int) -> Integrator:
        """The solver at t = 0."""
        self.check_memory()
        fields, arrays, material, _ = self._read_inputs()
        with self.document.locating("initial"):
            return Integrator(
                self.model, self.grid, self.method, fields, threads, self.seed, arrays, material
            )


def _hash(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:20]


def resolve(document: Document) -> RunSpec:
    """Check a run file, with neither reading its data files nor compiling its model."""
    with document.locating():
        file = parse_block(RunFile, document.data)
        if file.sweep is not None:
            raise InputError("this file is a sweep; run it with `heq sweep` or heq.sweep", "sweep")
    with document.locating("grid"):
        if any(size > 2**40 for size in file.grid.shape):
            raise InputError("a grid of this shape will not fit in memory", "grid.shape")
        walls = _walls(file)
        grid, mask = _grid(file.grid, bool(walls), document)
    with document.locating("model"):
        arrays = _array_parameters(file.model, grid, document)
        model = model_from_spec(_model_block(file.model, arrays))
        check_field_names(model.field_names)
        model = with_walls(model, walls, grid)
        model.check(grid)
    if isinstance(mask, str):
        with document.locating("grid.mask"):
            check_test(mask, model, grid)
    with document.locating("time"):
        method, t_end = _method(file.time, model.noisy), file.time.t_end + 0.0
        if method.dt is not None and t_end / method.dt > MAX_STEPS:
            raise InputError(f"t_end/dt is too many steps; the limit is {MAX_STEPS:.0e}", "time.dt")
        output = {
            name: resolve_request(request, t_end, f"output.{name}")
            for name, request in file.output
            if request is not None
        }
    with document.locating("initial"):
        initial = resolve_sources(file.initial, model, grid, document)
    return RunSpec(
        model.to_spec(),
        model.field_names,
        dict(model.parameters),
        grid,
        initial,
        file.seed,
        method,
        t_end,
        output,
        document,
        dict(model.counts),
        model.driven,
        arrays,
        frozenset(model.parameters_behind(names_used([*initial.values(), mask or 0.0]))),
        mask,
        walls,
    )


def _walls(file: RunFile) -> dict[str, dict[str, Any]]:
    """Those that do anything, with their settings in a fixed order."""
    walls = {}
    for name, block in sorted(file.walls.items()):
        given = {} if block is None else block.model_dump(exclude_none=True)
        if settings := {key: value for key, value in given.items() if value != {}}:
            walls[name] = settings
    return walls


def _grid(block: GridBlock, has_walls: bool, document: Document) -> tuple[Grid, MaskSource | None]:
    grid, mask = Grid(**block.model_dump(exclude_none=True, exclude={"mask"}), mask=block.mask), None
    if block.mask is not None:
        with document.locating("grid.mask"):
            mask = resolve_mask(block.mask, grid, document.directory)
        grid = replace(grid, mask=describe(mask), method="finite_volume")
    if has_walls and (grid.dealias or grid.method == "spectral"):
        key = "dealias" if grid.dealias else "method"
        raise InputError(f"walls need finite volumes, so leave out {key}", f"grid.{key}")
    return replace(grid, method="finite_volume") if has_walls else grid, mask


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _array_parameters(block: ModelBlock, grid: Grid, document: Document) -> dict[str, ArraySource]:
    arrays = {}
    for name, value in (block.parameters or {}).items():
        with document.locating(key := f"model.parameters.{name}"):
            if isinstance(value, str):
                refuse_file_name(value)
            elif is_array(value):
                arrays[name] = resolve_array(name, value, key, grid, document.directory)
    return arrays


def _model_block(block: ModelBlock, arrays: Mapping[str, ArraySource]) -> dict[str, Any]:
    data = block.model_dump(exclude_none=True, exclude={"parameters"})
    if block.parameters is not None:
        data["parameters"] = block.parameters | {name: describe_array(arrays[name]) for name in arrays}
    if block.name is not None:
        known = {_letters(name): name for name in BUILT_IN}
        if _letters(block.name) not in known:
            raise InputError(f"unknown model {block.name!r}; {nearest(block.name, BUILT_IN)}", "model.name")
        data["name"] = known[_letters(block.name)]
    return data


def _method(block: TimeBlock, noisy: bool) -> Method:
    options = block.model_dump(exclude_none=True, exclude={"t_end", "scheme"})
    if noisy and block.dt is None:
        raise InputError("noise needs a dt, since adaptive steps cannot follow a random path", "time.dt")
    scheme = _SCHEME_FOR_NOISE if noisy and block.scheme is None else block.scheme
    if isinstance(scheme, Mapping):
        scheme = parse_block(TableauBlock, scheme, "time.scheme").model_dump(exclude_none=True)
    elif not isinstance(scheme, str | None):
        raise InputError("expected a name such as gauss4, or a tableau {a: ..., b: ...}", "time.scheme")
    return Method(scheme=scheme, **options)
