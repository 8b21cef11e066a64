"""All that a release promised is still there. If these tests fail, mend the code and keep the lists."""

import json
from pathlib import Path

import numpy as np
import pytest
from releases import interface

import heqcore
from heqcore.plots.scales import overflow

LISTS = sorted(Path(__file__).parent.glob("*/interface.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# A corrected wrong result is no break. The phases were taken as -1 and 1, even for a field from 0 to 1.
CORRECTED = {"heqcore.analysis:phase_fraction": ["phases has another default"]}
# No page shows it, and no workflow passes it.
NEVER_SHOWN = {"heqcore.sweeps.store:RunStore.state": ["spec is gone"]}


@pytest.fixture(params=LISTS, ids=lambda path: path.parent.name)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def breaks(old, new):
    """How a call that suited the ``old`` parameters could fail, or do something else, with the ``new``."""
    if new is None:
        return ["it cannot be called"]
    found, by_name = [], {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in by_name:
            found.append(f"{name} is gone")
            continue
        new_place, new_kind, new_default = by_name.pop(name)
        if new_kind != kind and (kind, new_kind) != ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD"):
            found.append(f"{name} is passed in another way")
        if kind in POSITIONAL and new_place != place:
            found.append(f"{name} has moved")
        if default is not None and new_default != default:
            found.append(f"{name} has another default")
    required = [name for name, (_, kind, default) in by_name.items() if default is None and "VAR" not in kind]
    return found + [f"{name} is new and required" for name in required]


def test_every_promised_name_keeps_its_parameters(released):
    excused, old = CORRECTED | NEVER_SHOWN, released["python"]
    broken = [
        f"{name}: {found}"
        for name, new in interface.python_names().items()
        if old.get(name) is not None
        for found in breaks(old[name], new)
        if found not in excused.get(name, ())
    ]
    assert broken == []


def test_every_public_name_is_promised():
    packages = (heqcore, heqcore.analysis, heqcore.plots, heqcore.exports)
    public = {f"{package.__name__}:{name}" for package in packages for name in package.__all__}
    assert public <= interface.python_names().keys()


def test_what_the_pages_and_workflows_use_outside_the_lists():
    model = heqcore.CahnHilliard(epsilon=0.3, mobility=2)
    assert heqcore.CahnHilliard(**model.parameters | {"epsilon": 0.6}).parameters["mobility"] == 2
    assert overflow(np.array([0.0, 2.0]), (0, 1)) == "max"


def test_every_command_keeps_its_flags(released):
    now, old = interface.commands(), released["commands"]
    assert {name: now.get(name, "gone") for name in old} == old
    commands = tuple(f"{name} " for name, flag in old.items() if flag is None and name != "heq")
    assert [
        name for name in now.keys() - old.keys() if name.startswith(commands) and now[name]["required"]
    ] == []


def test_every_run_file_key_is_taken_and_no_more_are_required(released):
    now, old = interface.run_file_keys(), released["run_file"]
    assert old.keys() - now.keys() == set()
    blocks = {key.rpartition(".")[0] for key in old}
    assert [key for key in now if now[key] and not old.get(key) and key.rpartition(".")[0] in blocks] == []


@pytest.mark.parametrize(
    ("changed", "found"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, []),
        (lambda a, b=1, c=2: 0, []),
        (lambda a, *, c=2: 0, ["b is gone"]),
        (lambda a, d=3, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, b=1, /, *, c=2: 0, ["a is passed in another way", "b is passed in another way"]),
        (lambda a, b=2, *, c=2, d: 0, ["b has another default", "d is new and required"]),
    ],
)
def test_the_comparison_finds_what_would_break_a_call(changed, found):
    assert breaks(interface.parameters(lambda a, b=1, *, c=2: 0), interface.parameters(changed)) == found
