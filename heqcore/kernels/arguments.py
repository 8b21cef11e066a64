"""What a kernel's arguments are: arrays with named axes, and records of those that travel together."""

import inspect
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

# The names of the axis that a kernel loops over, which its function does not see.
_LOOP_AXES = ("point", "mode")


class Axes:
    """Names an argument's axes, as in ``Annotated[np.ndarray, Axes("stage", "field", "mode")]``.

    An array whose last axis is ``point`` or ``mode`` is traced one entry of that axis at a time. Any other
    is the same at all points. A leading ``...`` stands for any number of axes.
    """

    def __init__(self, *names: str) -> None:
        self.names = names
        self.seen = names[:-1] if names and names[-1] in _LOOP_AXES else names

    def __repr__(self) -> str:
        return f"({', '.join(self.names)})"


Number = Annotated[float | np.ndarray, Axes()]
"""The same at all points. As an array of no axes, it can be changed in place after the call is bound."""
Row = Annotated[np.ndarray, Axes("point")]
"""One number at each point."""
Rows = Annotated[np.ndarray, Axes("...", "point")]
"""Any array of numbers at each point."""
Sums = dict[str, Any]
"""What a kernel returns: by name, the terms to reduce over the points."""


class Record:
    """The base of a frozen dataclass that can be one argument of a kernel.

    As a positional argument, each of its attributes runs over the points. As a keyword, each is a keyword.
    """

    __slots__ = ("uniforms_",)


@dataclass(frozen=True, eq=False)
class Gather:
    """A positional argument that reads other points: ``source[..., indices]``, with the indices' axes first.

    The ``indices`` are 32-bit integers, and their last axis runs over the points. Wherever a vector of them
    rises evenly by ``stride``, it is read several times faster. The source must not be written meanwhile
    at any point that is read.
    """

    source: np.ndarray
    indices: np.ndarray
    stride: int = 1


def check_axes(function: Callable[..., Any], positional: Sequence[Any], keywords: Mapping[str, Any]) -> None:
    """Raise TypeError unless the traced arguments have the axes that their annotations name."""
    signature = inspect.signature(function)
    lengths: dict[str, int] = {}
    for name, value in signature.bind(*positional, **keywords).arguments.items():
        parameter = signature.parameters[name]
        for item in value if parameter.kind is parameter.VAR_POSITIONAL else [value]:
            _check(
                f"{name} of the kernel {getattr(function, '__name__', '')}",
                parameter.annotation,
                item,
                lengths,
            )


def _check(what: str, annotation: Any, value: Any, lengths: dict[str, int]) -> None:
    """``lengths`` holds those of the axes met so far, with which this argument's must agree."""
    if isinstance(value, Record):
        for name, inner in inspect.get_annotations(type(value)).items():
            _check(f"{name} in {what}", inner, getattr(value, name), lengths)
    elif value is not None and (axes := axes_of(annotation)):
        names, shape = axes.seen, getattr(value, "shape", ())
        if names[:1] == ("...",):
            names, shape = names[1:], shape[max(len(shape) - len(names) + 1, 0) :]
        if len(names) != len(shape) or shape != tuple(map(lengths.setdefault, names, shape)):
            raise TypeError(f"{what} must have the axes {axes}, but has the lengths {shape} beside {lengths}")


def axes_of(annotation: Any) -> Axes | None:
    """The axes that an annotation names, also within a union with None."""
    if isinstance(annotation, Axes):
        return annotation
    return next(filter(None, map(axes_of, typing.get_args(annotation))), None)
