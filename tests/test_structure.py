"""What keeps the code easy to follow."""

import ast
import graphlib
import sys
from pathlib import Path

import numpy as np
import pytest
from strict_device import Strict

import heqcore as heq
from heqcore.kernels import HOST, Kernel
from heqcore.schemes import Integrator, Method
from heqcore.schemes.adaptive import AdaptiveSteps

SOURCE = Path(heq.__file__).parent


def name_of(file):
    return ".".join(file.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")


def imports_in(file, modules):
    """Also those within functions, and those that only a type checker follows."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                yield inner if (inner := f"{node.module}.{alias.name}") in modules else node.module


def test_no_imports_go_in_a_circle():
    modules = {name_of(file): file for file in SOURCE.rglob("*.py")}
    graph = {name: set(imports_in(file, modules)) & modules.keys() for name, file in modules.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == modules.keys()


@pytest.mark.parametrize(
    ("grid", "kernel"),
    [
        (heq.Grid((32, 32), 32), "evaluate"),
        (heq.Grid((96, 96), 96), "_correct"),
        (heq.Grid((32, 32), 32, method="finite_volume"), "evaluate"),
    ],
    ids=["fourier", "split", "local"],
)
def test_a_step_reaches_the_kernels_of_its_iteration_within_eight_calls(grid, kernel):
    x, y = grid.mesh().values()
    start = np.tanh((0.3 * grid.length[0] - np.hypot(x - x.mean(), y - y.mean())) / 1.4)
    integrator = Integrator(heq.AllenCahn(epsilon=1), grid, Method(), start[None])
    for _ in range(12):
        integrator.step(1000)
    depths = []

    def watch(frame, event, _):
        if event == "call" and frame.f_code.co_name == "perform" and frame.f_back.f_code.co_name == kernel:
            depth = 1
            while (frame := frame.f_back).f_code is not AdaptiveSteps.step.__code__:
                depth += 1
            depths.append(depth)

    sys.setprofile(watch)
    try:
        integrator.step(1000)
    finally:
        sys.setprofile(None)
    assert depths and max(depths) <= 8


@Kernel
def double(x):
    x[...] = 2 * x


@pytest.mark.parametrize(
    "use",
    [
        lambda array, _: array[0, 0],
        lambda array, _: array[:, [0, 1]],
        lambda array, _: array + 1,
        lambda array, _: np.ones(8) * array,
        lambda array, _: np.asarray(array),
        lambda array, _: np.sum(array),
        lambda array, _: array.__setitem__(..., 0),
        lambda array, _: double(array, device=HOST),
        lambda array, device: device.copy(array, np.ones((2, 8))),
        lambda array, device: double(np.ones((2, 8)), device=device),
    ],
)
def test_the_strict_device_refuses_what_does_not_go_through_it(use):
    device = Strict.with_threads(1)
    with pytest.raises(TypeError):
        use(device.rows((2,), 8), device)
