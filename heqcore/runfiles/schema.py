"""The keys of a run file and the types of their values.

What the values mean is checked by the layer that uses them.
"""

import json
import typing
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError
from pydantic import WithJsonSchema as Published

from heqcore.errors import InputError
from heqcore.expressions import nearest, number
from heqcore.runfiles.block import NUMBER_SCHEMA, WHOLE_SCHEMA, Block, Number, Whole, entry
from heqcore.runfiles.file_block import FileBlock
from heqcore.runfiles.spacing import FORMS


def _formula(value: Any) -> str | float:
    return value if isinstance(value, str) else number(value)


_TRUTH = TypeAdapter(bool)


def _conservation(value: Any) -> bool | str:
    if isinstance(value, str) and value.strip().lower() == "mean":
        return "mean"
    try:
        return _TRUTH.validate_python(value)
    except ValidationError:
        raise InputError(f"expected true or false, or mean, not {_shown(value)}") from None


def _shown(given: Any) -> str:
    return repr(given)[:60] if isinstance(given, str | int | float | None) else f"a {type(given).__name__}"


_NUMBERS = {"type": "array", "items": NUMBER_SCHEMA}
_BOUNDS = {"type": "array", "items": {"type": ["number", "string", "null"]}, "minItems": 2, "maxItems": 2}
Formula = Annotated[str | float, BeforeValidator(_formula)]
Entry = Annotated[str | float, BeforeValidator(_formula), Published(NUMBER_SCHEMA)]
Conservation = Annotated[
    bool | str, BeforeValidator(_conservation), Published({"enum": [True, False, "mean"]})
]
Positive = Annotated[Number, Field(gt=0), Published(NUMBER_SCHEMA)]
NotNegative = Annotated[Number, Field(ge=0), Published(NUMBER_SCHEMA)]
Share = Annotated[Number, Field(gt=0, lt=1), Published(NUMBER_SCHEMA)]
Count = Annotated[Whole, Field(ge=0), Published(WHOLE_SCHEMA)]
Case = Annotated[Whole, Field(ge=1, le=3), Published(WHOLE_SCHEMA)]
# A Grid checks these itself, since it is also made from Python.
PerAxis = Annotated[Any, Published({"anyOf": [NUMBER_SCHEMA, _NUMBERS]})]
Boundary = Annotated[Any, Published({"type": ["string", "array"], "items": {"type": "string"}})]


class FieldBlock(Block):
    """How one field moves."""

    conserved: Conservation | None = entry(
        "true for a flux that conserves the field; mean to keep only its mean."
    )
    mobility: Formula | None = entry("A number, or an expression of the fields. Default 1.")
    count: Whole | None = entry("The number of members, which makes this a family of fields.")
    merge: bool | None = entry("Whether a family's grains merge if they share a member and meet.")
    equilibrium: bool | None = entry("Whether the field makes the energy stationary at every instant.")
    source: Formula | None = entry("A number or an expression that is added to the field's rate.")
    noise: Formula | None = entry("The thermal energy kT of the field's noise. It needs time.dt.")
    bounds: Annotated[Any, Published(_BOUNDS)] = entry(
        "The field's lower and upper bound, of which one may be null."
    )


class VoronoiBlock(Block):
    """A family's grains, as the Voronoi cells of random points."""

    voronoi: Whole = entry("The number of grains.", ..., ge=1)


_VALUES = [{"type": ["string", "number", "array"]}, FileBlock.model_json_schema()]
Parameter = Annotated[Any, Published({"anyOf": _VALUES})]


class DatabaseBlock(Block):
    """A phase's molar Gibbs energy in J/mol. The model checks it, since it is also made from Python."""

    tdb: str = entry("A CALPHAD database, relative to this file or at a URL.", ...)
    phase: str = entry("A phase with one mixing sublattice.", ...)
    fractions: dict[str, Entry] = entry("Each element's mole fraction, as an expression.", ...)
    temperature: Entry = entry("In kelvin, as an expression.", ...)


Definition = Annotated[
    Any,
    BeforeValidator(lambda value: dict(value) if isinstance(value, Mapping) else _formula(value)),
    Published({"anyOf": [NUMBER_SCHEMA, DatabaseBlock.model_json_schema()]}),
]


class ModelBlock(Block):
    """A built-in model by name, or a free energy of one's own."""

    name: str | None = entry("allen_cahn, cahn_hilliard, phase_field_crystal or thin_film.")
    epsilon: Number | None = entry("The interface width parameter of a built-in model.")
    mobility: Formula | None = entry("The mobility of a built-in model. Default 1.")
    a: Number | None = entry("The crystal's undercooling.")
    b: Number | None = entry("The crystal's gradient coefficient. Default 0.")
    c: Number | None = entry("The coefficient of the crystal's ((1 + lap) phi)^2/2. Default 1.")
    gamma0: Number | None = entry("The quadratic term that a built-in model keeps linear. Default 1.")
    free_energy: str | None = entry("The free energy density, as an expression.")
    fields: dict[str, FieldBlock] | None = entry("The fields of the free energy, by name.")
    parameters: dict[str, Parameter] | None = entry(
        "Numbers, arrays, or expressions of each other, x, y, z, t."
    )
    definitions: dict[str, Definition] | None = entry(
        "Named expressions of the fields and of each other, or Gibbs energies."
    )
    unknowns: dict[str, str] | None = entry("Numbers, each with the equation that fixes it at every instant.")
    mobility_matrix: list[list[Entry]] | None = entry("Numbers or expressions between the fields.")
    constraints: list[str] | str | None = entry("Equations among the fields that hold at each point.")
    linear: str | None = entry("The quadratic part of the density, in place of the derived one.")
    auxiliary: list[str] | None = entry("The auxiliary variables, in place of the derived ones.")


class GridBlock(Block):
    """A box with one to three axes, in the order x, y, z."""

    shape: PerAxis | None = entry("Points on each axis. Default: chosen for the model and the start.")
    length: PerAxis = entry("The box's sides: one for all axes, or one each.", ...)
    origin: PerAxis | None = entry("The box's lower corner. Default 0.")
    boundary: Boundary | None = entry("periodic (the default) or no_flux: one for all axes, or one each.")
    dealias: bool = entry("Whether to remove aliasing from nonlinear terms.", False)
    method: str | None = entry("spectral or finite_volume. Default: spectral wherever that works.")
    geometry: str | None = entry("cartesian (the default), cylindrical or spherical. x is then the radius.")
    mask: Annotated[Any, Published({"anyOf": [{"type": ["string", "array"]}, _VALUES[1]]})] = entry(
        "The part of the box that is material: a test such as x^2 + y^2 < 100, or a file."
    )
    tolerance: Number | None = entry("The error in space, as a share of the run's motion. Default 0.05.")
    refine: bool | None = entry("Whether to work on more points to meet that. Default: with adaptive steps.")


class WallBlock(Block):
    """What one wall does. Each entry may depend on the position, t and the parameters."""

    energy: Formula | None = entry("An energy for each unit of area, which may depend on the fields.")
    value: dict[str, Entry] | None = entry("The value at which each of these fields is held.")
    flux: dict[str, Entry] | None = entry(
        "Each field's inflow per area and time. It may use the fields and mu."
    )
    potential: dict[str, Entry] | None = entry("The chemical potential of a reservoir for each field.")


class TableauBlock(Block):
    """A Butcher tableau (a, b and optionally c), or collocation nodes."""

    a: list[list[Number]] | None = None
    b: list[Number] | None = None
    c: list[Number] | None = None
    nodes: list[Number] | None = None


class EveryBlock(Block):
    """Evenly spaced times from the start, and the end time."""

    every: Number = entry("The interval.", ..., gt=0)


# These keys have several forms. Their readers pass the form that is a mapping to ``parse_block``.
Scheme = Annotated[Any, Published({"anyOf": [{"type": "string"}, TableauBlock.model_json_schema()]})]
_SPACED = {
    "type": "object",
    "properties": {form: _NUMBERS | {"description": f"As in NumPy: {text}."} for form, text in FORMS.items()},
    "additionalProperties": False,
    "minProperties": 1,
    "maxProperties": 1,
}
_LISTED = {"type": "array", "items": {"anyOf": [NUMBER_SCHEMA, _SPACED]}}
Times = Annotated[Any, Published({"anyOf": [_LISTED, EveryBlock.model_json_schema(), _SPACED]})]
# Its one key is what marks this form, so the schema does not list it among the keys that a file needs.
_VORONOI = {key: value for key, value in VoronoiBlock.model_json_schema().items() if key != "required"}
_SOURCE = {"anyOf": [*_VALUES, _VORONOI]}


class TimeBlock(Block):
    """When the run starts and ends, and how to step."""

    t_start: Number | None = entry("The time of the initial state. Default 0.")
    t_end: Number = entry("The end time.", ...)
    stop: str | None = entry("A test that ends the run, on the series, energy and t; or steady.")
    scheme: Scheme = entry("A name such as icn, ibdf4, gauss6, radau5 or etdrk4, or a tableau.")
    dt: Positive | None = entry("A fixed step. Without it, steps are adaptive.")
    tolerance: Positive | None = entry("The error allowed in an adaptive step.")
    max_dt: Positive | None = entry("The largest adaptive step.")
    auxiliary: str | None = entry("field (the default), or sav for a scalar auxiliary variable.")
    relaxation: bool | None = entry("Whether to pull auxiliary variables back to their definitions.")
    predictor: Case | None = entry("The predictor's case: 1, 2 or 3.")
    predictor_sweeps: Count | None = entry("The most sweeps of the predictor.")
    predictor_tolerance: NotNegative | None = entry("The relative change at which the predictor stops.")
    solver_tolerance: Share | None = entry("The tolerance of the implicit solves.")


def _type_name(given: Any) -> Any:
    """From Python, NumPy's own types serve too."""
    if isinstance(given, str):
        return given.lower()
    return np.dtype(given).name if isinstance(given, type | np.dtype) else given


class OutputBlock(Block):
    """What to record."""

    times: Times = entry("When to record the energy and the means. Default: a few hundred times.")
    snapshots: Times = entry("When to record the fields. Default: the start and the end.")
    series: dict[str, Entry | None] | None = entry("More numbers to record at the times, as expressions.")
    derived: dict[str, Entry | None] | None = entry("More fields to record at the snapshots, as expressions.")
    dtype: Annotated[Literal["float64", "float32"], BeforeValidator(_type_name)] = entry(
        "The precision of the stored snapshots.", "float64"
    )


class RunFile(Block):
    """A heqcore run file. With the key sweep, it is a sweep file."""

    model: ModelBlock
    grid: GridBlock
    walls: dict[str, WallBlock | None] = entry(
        "The walls x_low, x_high, ..., z_high of no_flux axes, and mask. Default: no flux.", {}
    )
    initial: Annotated[
        Any, Published({"anyOf": [_SOURCE, {"type": "object", "additionalProperties": _SOURCE}]})
    ] = entry(
        "For each field, an expression of x, y, z, rand() and randn(), a number, a file or Voronoi grains.",
        ...,
    )
    seed: Whole = entry("The seed of rand(), randn(), Voronoi grains and noise.", 0, ge=0, lt=2**128)
    time: TimeBlock
    output: OutputBlock = entry("What to record.", {}, validate_default=True)
    sweep: Annotated[Any, Published({"type": ["object", "array"]})] = entry(
        "Dotted keys, each with the values to sweep over; or a list of such mappings, for their union. "
        "Keys joined by commas are swept together. The key sample takes a design: "
        "{method: sobol or latin_hypercube, size, ranges, seed}, or {file: design.csv}."
    )


_EXPECTED = {
    "bool": "true or false",
    "string": "text",
    "path": "the path of a file",
    "list": "a list",
    "dict": "a mapping of the form {key: value}",
    "model": "a mapping of the form {key: value}",
}
B = typing.TypeVar("B", bound=Block)


def parse_block(block: type[B], data: Any, key: str = "") -> B:
    """``data`` as a ``block``, or an InputError about its first fault. ``key`` is where it stands."""
    try:
        return block.model_validate(data)
    except ValidationError as error:
        faults = error.errors(include_url=False)
    # A misspelt key also leaves the right one missing, and is the better thing to report.
    fault = min(faults, key=lambda fault: fault["type"] != "extra_forbidden")
    kind, place = fault["type"], fault["loc"]
    if kind == "extra_forbidden":
        message = f"unknown key {place[-1]!r}; {_suggestion(block, place, data)}"
    elif kind == "missing":
        message = "this key is required, but missing"
    elif kind == "value_error":
        message = str(fault["ctx"]["error"])
    elif expected := _EXPECTED.get(kind.split("_")[0]):
        message = f"expected {expected}, not {_shown(fault['input'])}"
    else:
        message = fault["msg"].replace("Input should", "must")
    raise InputError(message, ".".join(str(part) for part in (key, *place) if part != "") or None)


def _inner_block(annotation: Any) -> type[Block] | None:
    if isinstance(annotation, type) and issubclass(annotation, Block):
        return annotation
    return next(filter(None, map(_inner_block, typing.get_args(annotation))), None)


def _suggestion(root: type[Block], place: tuple[Any, ...], data: Any) -> str:
    word, block = str(place[-1]), root
    for part in place[:-1]:
        if part in block.model_fields:
            block = _inner_block(block.model_fields[part].annotation) or block
    if word.partition(":")[0] in block.model_fields:
        return "put a space after the colon"
    if root is RunFile:
        if word in root.model_fields:
            return "it belongs at the top level, so check its indentation"
        for name, info in root.model_fields.items():
            if len(word) > 1 and (inner := _inner_block(info.annotation)) and word in inner.model_fields:
                return f"it belongs under {name!r}"
        model = data.get("model")
        parameters = model.get("parameters") if isinstance(model, Mapping) else None
        if isinstance(parameters, Mapping) and word in parameters:
            return f"the parameter's full name is model.parameters.{word}"
    return nearest(word, block.model_fields)


def json_schema() -> str:
    """The JSON Schema of run and sweep files, for editors."""
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", **RunFile.model_json_schema()}
    return json.dumps(schema, indent=2)
