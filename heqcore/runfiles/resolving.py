"""From a document to a ``RunSpec``: each block is checked, and its defaults are filled in."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from heqcore.errors import InputError
from heqcore.expressions import check_names, names_in
from heqcore.models import BUILT_IN, GradientFlow, model_from_spec
from heqcore.models.flow import with_method, with_walls
from heqcore.runfiles.data_file import on_disk, whole_name
from heqcore.runfiles.document import Document
from heqcore.runfiles.initial import resolve_initial
from heqcore.runfiles.kept_grains import resolve_kept
from heqcore.runfiles.natural_shape import natural_shape
from heqcore.runfiles.schedule import resolve_request
from heqcore.runfiles.schema import GridBlock, ModelBlock, RunFile, TableauBlock, TimeBlock, parse_block
from heqcore.runfiles.sources import ArraySource, describe, resolve_mask, resolve_source
from heqcore.runfiles.spec import RunSpec
from heqcore.runfiles.stored_start import depends_on_time, refuse_ambiguous_start
from heqcore.runfiles.watching import resolve_watching
from heqcore.schemes import Method
from heqcore.schemes.clock import Clock
from heqcore.schemes.exponential import check_exponential
from heqcore.schemes.limits import check_limits
from heqcore.space import Grid
from heqcore.stores.contents import Contents
from heqcore.stores.variables import check_field_names

MAX_STEPS = 10**11
# The implicit midpoint rule keeps the thermal spectrum of a linear flow at any step.
_SCHEME_FOR_NOISE = "gauss2"


def resolve(document: Document) -> RunSpec:
    """Check a run file, with neither building its fields nor compiling its model."""
    with document.locating():
        file = parse_block(RunFile, document.data)
        if file.sweep is not None:
            raise InputError("this file is a sweep; run it with `heq sweep` or heq.sweep", "sweep")
    if file.grid.shape is not None:
        return _resolve(file, document)

    def resolved_on(shape: list[int]) -> RunSpec:
        grid = file.grid.model_copy(update={"shape": shape})
        return _resolve(file.model_copy(update={"grid": grid}), document)

    with document.locating("grid"):
        ndim = Grid(**{key: value for key, value in file.grid if value is not None}).ndim
        return resolved_on(natural_shape(file, ndim, resolved_on))


def _resolve(file: RunFile, document: Document) -> RunSpec:
    with document.locating("grid"):
        walls = _walls(file)
        grid, mask = _grid(file.grid, bool(walls), document)
    with document.locating("model"):
        model, arrays = _model(file.model, grid, document)
        check_field_names(model.field_names)
        model = with_walls(model, walls, grid)
        given_method, grid = grid.method, with_method(model, grid)
        model.check(grid)
    if isinstance(mask, str):
        with document.locating("grid.mask"):
            _check_mask(mask, model, grid)
    with document.locating("time"):
        method, t_end = _method(file.time, model.noisy), file.time.t_end + 0.0
        check_limits(model, grid, method)
        check_exponential(model, grid, method)
        t_start = None if file.time.t_start is None else file.time.t_start + 0.0
        _check_duration(clock := Clock(t_start or 0.0), t_end, method.dt)
        output = {
            name: resolve_request(request, t_end, f"output.{name}", clock)
            for name in ("times", "snapshots")
            if (request := getattr(file.output, name)) is not None
        }
    with document.locating("output"):
        watching = resolve_watching(file, model, grid)
    with document.locating("initial"):
        initial = resolve_initial(file.initial, model, grid, document)
        kept = resolve_kept(file.initial, initial, model, grid)
    if (timed := depends_on_time(model, grid)) and t_start is None:
        refuse_ambiguous_start(file.initial, initial, grid, document)
    series, derived = watching.series, watching.derived
    texts = [source for source in (*initial.values(), mask) if isinstance(source, str)]
    return RunSpec(
        document=document,
        model_block=model.to_spec(),
        parameters=dict(model.parameters),
        arrays=arrays,
        walls=walls,
        grid=grid,
        mask=mask,
        model_chose_method=grid.method != given_method,
        initial=initial,
        initial_parameters=model.parameters_behind(name for text in texts for name in names_in(text)),
        kept=kept,
        seed=file.seed,
        method=method,
        t_start=t_start,
        t_end=t_end,
        output=output,
        watching=watching,
        contents=Contents(
            model.field_names,
            dict(model.counts),
            model.driven,
            series,
            derived,
            timed=timed,
            dtype=file.output.dtype,
        ).with_grains(kept),
    )


def _check_duration(clock: Clock, t_end: float, dt: float | None) -> None:
    if (duration := clock.elapsed(t_end)) < 0:
        raise InputError(
            f"must be greater than or equal to t_start, which is {clock.start:.15g}; "
            "t_end is a time, and not the length of the run",
            "time.t_end",
        )
    if duration == math.inf:
        raise InputError("t_end is too far from t_start for a number to hold the difference", "time.t_end")
    if dt is not None and duration / dt > MAX_STEPS:
        raise InputError(f"this dt needs too many steps; the limit is {MAX_STEPS:.0e}", "time.dt")


def _walls(file: RunFile) -> dict[str, dict[str, Any]]:
    """Those that do anything, with their settings in a fixed order."""
    walls = {}
    for name, block in sorted(file.walls.items()):
        given = {} if block is None else block.model_dump(exclude_none=True)
        if settings := {key: value for key, value in given.items() if value != {}}:
            walls[name] = settings
    return walls


def _grid(block: GridBlock, has_walls: bool, document: Document) -> tuple[Grid, str | ArraySource | None]:
    """The grid, which only describes its mask, and the source of that."""
    grid, mask = Grid(**{key: value for key, value in block if value is not None}), None
    if max(grid.shape) > 2**40:
        raise InputError("a grid of this shape will not fit in memory", "grid.shape")
    if block.mask is not None:
        with document.locating("grid.mask"):
            mask = resolve_mask(block.mask, grid, document.directory)
        grid = replace(grid, mask=describe(mask), method="finite_volume")
    if has_walls and (grid.dealias or grid.method == "spectral"):
        key = "dealias" if grid.dealias else "method"
        raise InputError(f"walls need finite volumes, so leave out {key}", f"grid.{key}")
    return replace(grid, method="finite_volume") if has_walls else grid, mask


def _check_mask(text: str, model: GradientFlow, grid: Grid) -> None:
    """A mask stays as it is, so it may use only the position and the parameters that are numbers."""
    numbers = {name for name, value in model.parameters.items() if not isinstance(value, str)}
    changing = {"t", *model.field_names, *model.parameters, *model.array_parameters} - numbers
    for name in sorted(names_in(text) & changing):
        raise InputError(f"a mask may use the position and parameters that are numbers, but not {name}")
    check_names(text, [*grid.axes, *numbers])


def _model(block: ModelBlock, grid: Grid, document: Document) -> tuple[GradientFlow, dict[str, ArraySource]]:
    """The model, which only describes its array parameters, and the sources of those."""
    data, sources = block.model_dump(exclude_none=True, exclude={"parameters"}), {}
    for name, value in (block.parameters or {}).items():
        with document.locating(key := f"model.parameters.{name}"):
            sources[name] = resolve_source(name, value, key, grid, document.directory)
    if block.parameters is not None:
        data["parameters"] = {name: describe(source) for name, source in sources.items()}
    for name, value in data.get("definitions", {}).items():
        if isinstance(value, dict) and isinstance(value.get("tdb"), str | Path):
            with document.locating(f"model.definitions.{name}.tdb"):
                value["tdb"] = on_disk(whole_name(Path(value["tdb"]), document.directory))
    if block.name is not None:
        known = {_letters(name): name for name in BUILT_IN}
        data["name"] = known.get(_letters(block.name), block.name)
    arrays = {name: source for name, source in sources.items() if isinstance(source, ArraySource)}
    return model_from_spec(data), arrays


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _method(block: TimeBlock, noisy: bool) -> Method:
    options = block.model_dump(exclude_none=True, exclude={"t_start", "t_end", "scheme", "stop"})
    if noisy and block.dt is None:
        raise InputError("noise needs a dt, since adaptive steps cannot follow a random path", "time.dt")
    scheme = _SCHEME_FOR_NOISE if noisy and block.scheme is None else block.scheme
    if isinstance(scheme, Mapping):
        scheme = parse_block(TableauBlock, scheme, "time.scheme").model_dump(exclude_none=True)
    elif not isinstance(scheme, str | None):
        raise InputError("expected a name such as gauss4, or a tableau {a: ..., b: ...}", "time.scheme")
    return Method(scheme=scheme, **options)
