"""A run file, checked and with its defaults filled in."""

import functools
import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from heqcore.datafiles.data_file import DataFile
from heqcore.errors import InputError
from heqcore.expressions import nearest
from heqcore.machine import check_fit
from heqcore.models import BUILT_IN, GradientFlow, model_from_spec
from heqcore.runfiles.document import Document
from heqcore.runfiles.initial import Source, build_field, describe, fingerprint, resolve_sources
from heqcore.runfiles.schedule import Request, default_times, requested_times, resolve_request
from heqcore.runfiles.schema import ModelBlock, RunFile, TableauBlock, TimeBlock, parse_block
from heqcore.schemes import Integrator, Method, memory_bytes, relative_cost
from heqcore.space import Grid
from heqcore.stores.variables import check_field_names

MAX_STEPS = 10**11
# Version 0.1.0 put a hash of its solver's source into the names of a sweep's runs. The same text still goes
# in, so that its runs keep their names. Which numerics computed a run is recorded inside it.
_NAME_SALT = "80143590be155d44eaff"


@dataclass(frozen=True, eq=False)
class RunSpec:
    """All that decides one run. It holds plain data, so it can travel to a worker."""

    model_block: dict[str, Any]
    field_names: tuple[str, ...]
    parameters: dict[str, float]
    grid: Grid
    initial: dict[str, Source]
    seed: int
    method: Method
    t_end: float
    output: dict[str, Request]
    document: Document = field(repr=False)

    @property
    def model(self) -> GradientFlow:
        return model_from_spec(self.model_block)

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
        return [source.path for source in self.initial.values() if isinstance(source, DataFile)]

    def run_file(self) -> dict[str, Any]:
        """The resolved run file, as JSON-able data."""
        return {
            "model": self.model_block,
            "grid": self.grid.to_spec(),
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
        texts = " ".join(text for _, text in sources if isinstance(text, str)).split()
        used = {name: value for name, value in self.parameters.items() if name in texts}
        return _hash(sources, used, self.seed if "rand" in texts else None, self.grid.to_spec())

    @functools.cached_property
    def trajectory(self) -> str:
        """A hash of the problem and the method, apart from the end time and the output."""
        return _hash(self.model_block, self.initial_key, self.seed, self.method.to_spec())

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
        return memory_bytes(self.model, self.grid, self.method) + 2 * self.state_bytes()

    def state_bytes(self) -> int:
        return 8 * self.grid.size * len(self.initial)

    def disk_bytes(self) -> int:
        """About the size of the store: snapshots, series, a checkpoint of several states, small files."""
        series = 16 * len(self.times) * (4 + len(self.initial))
        return (len(self.snapshots) + 8) * self.state_bytes() + series + 40_000

    def cost(self) -> float:
        """A rough cost, to compare with other runs'."""
        return relative_cost(self.model, self.grid, self.method, self.t_end)

    def check_memory(self, limit_bytes: int | None = None) -> None:
        """Refuse a run that needs more than ``limit_bytes``, by default this machine's memory."""
        with self.document.locating("grid.shape"):
            check_fit(self.memory_bytes(), f"a grid of shape {self.grid.shape}", limit_bytes)

    def check_initial(self) -> None:
        """Refuse initial fields that cannot be read, have the wrong shape or are not finite."""
        self.initial_fields()

    def initial_fields(self) -> np.ndarray:
        """The fields at t = 0, stacked in the model's order."""
        # The warnings are kept, since the files may be gone or replaced by the end of the run.
        fields, vars(self)["initial_warnings"] = self._start()
        return fields

    @functools.cached_property
    def initial_warnings(self) -> tuple[str, ...]:
        """Reasons to doubt that the initial fields are what the user meant."""
        return self._start()[1]

    def _start(self) -> tuple[np.ndarray, tuple[str, ...]]:
        with self.document.locating("grid.shape"):
            check_fit(4 * self.state_bytes(), f"a grid of shape {self.grid.shape}")
        generator = np.random.default_rng(self.seed)
        fields = np.empty((len(self.initial), *self.grid.shape))
        doubts: list[str] = []
        for name, source in self.initial.items():
            with self.document.locating(f"initial.{name}"):
                values = build_field(name, source, self.parameters, self.grid, generator, doubts.append)
            fields[self.field_names.index(name)] = values
        return fields, tuple(doubts)

    def integrator(self, threads: int) -> Integrator:
        """The solver at t = 0."""
        self.check_memory()
        fields = self.initial_fields()
        with self.document.locating("initial"):
            return Integrator(self.model, self.grid, self.method, fields, threads=threads)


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
        grid = Grid(**file.grid.model_dump(exclude_none=True))
    with document.locating("model"):
        model = model_from_spec(_model_block(file.model))
        check_field_names(model.field_names)
        model.check(grid)
    with document.locating("time"):
        method, t_end = _method(file.time), file.time.t_end + 0.0
        if method.dt is not None and t_end / method.dt > MAX_STEPS:
            raise InputError(f"t_end/dt is too many steps; the limit is {MAX_STEPS:.0e}", "time.dt")
        output = {
            name: resolve_request(request, t_end, f"output.{name}")
            for name, request in file.output
            if request is not None
        }
    with document.locating("initial"):
        initial = resolve_sources(file.initial, model.field_names, model.parameters, grid, document)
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
    )


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _model_block(block: ModelBlock) -> dict[str, Any]:
    data = block.model_dump(exclude_none=True)
    if block.name is not None:
        known = {_letters(name): name for name in BUILT_IN}
        if _letters(block.name) not in known:
            raise InputError(f"unknown model {block.name!r}; {nearest(block.name, BUILT_IN)}", "model.name")
        data["name"] = known[_letters(block.name)]
    return data


def _method(block: TimeBlock) -> Method:
    options = block.model_dump(exclude_none=True, exclude={"t_end", "scheme"})
    scheme = block.scheme
    if isinstance(scheme, Mapping):
        scheme = parse_block(TableauBlock, scheme, "time.scheme").model_dump(exclude_none=True)
    elif not isinstance(scheme, str | None):
        raise InputError("expected a name such as gauss4, or a tableau {a: ..., b: ...}", "time.scheme")
    return Method(scheme=scheme, **options)
