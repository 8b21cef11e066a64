"""The cases of cases.yaml, and changed copies of their run files."""

import copy
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer
from ruamel.yaml import YAML

ROOT = Path(__file__).resolve().parents[1]

RunFile = dict[str, Any]
Names = Annotated[list[str] | None, typer.Argument(metavar="CASE", help="By default, all those below.")]


class Case(NamedTuple):
    name: str
    title: str
    run: RunFile
    studies: dict[str, Any]
    """For each study that takes this case, what it needs beside the run file."""


def changed(run: RunFile, changes: dict[str, Any]) -> RunFile:
    """A copy with other values at these dotted keys. None removes a key."""
    run = copy.deepcopy(run)
    for key, value in changes.items():
        *parents, last = key.split(".")
        section = run
        for parent in parents:
            section = section.setdefault(parent, {})
        if value is None:
            section.pop(last, None)
        else:
            section[last] = value
    return run


def _read_cases() -> dict[str, Case]:
    yaml, cases = YAML(typ="safe"), {}
    for name, entry in yaml.load(ROOT / "benchmarks" / "cases.yaml").items():
        if "like" in entry:
            run = cases[entry["like"]].run
        elif "example" in entry:
            run = yaml.load(ROOT / "config" / "examples" / f"{entry['example']}.yaml")
        else:
            run = entry["run"]
        cases[name] = Case(name, entry["title"], changed(run, entry.get("set", {})), entry["studies"])
    return cases


CASES = _read_cases()


def names_for(study: str) -> list[str]:
    return [name for name, case in CASES.items() if study in case.studies]


def select(study: str, names: list[str] | None) -> list[tuple[Case, Any]]:
    """The named cases, or else all that the study takes, each with its settings for the study."""
    known = names_for(study)
    for name in names or []:
        if name not in known:
            raise typer.BadParameter(f"{study} has no case {name}; choose from {', '.join(known)}")
    return [(CASES[name], CASES[name].studies[study]) for name in names or known]
