"""What the installed heqcore offers to programs, as plain data. Run it to print that as JSON."""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import subprocess
import sys

import typer.main

import heqcore
from heqcore.cli import app

# Outside any __all__, but the workflow that `heq init` writes for users calls them.
WORKFLOW_CALLS = ["heqcore.sweeps.store:RunStore.at", "heqcore.sweeps.store:RunStore.state"]


def parameters(function):
    """The name, the kind and the default of each; that of a required one is None."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # An exception that has no __init__ of its own
        return []
    return [
        [name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in signature.parameters.items()
    ]


def members(cls):
    """The public methods, properties and fields that heqcore gave a class."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("heqcore")]
    names = {name for base in ours for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    return sorted(name for name in names if not name.startswith("_"))


def python_names():
    """The parameters of each callable, and None for each other name."""
    packages = [f"heqcore.{each.name}" for each in pkgutil.iter_modules(heqcore.__path__) if each.ispkg]
    found = {}
    for package in ["heqcore", *packages]:
        module = importlib.import_module(package)
        for name in getattr(module, "__all__", ()):
            value = getattr(module, name)
            found[f"{package}:{name}"] = parameters(value) if callable(value) else None
            for member in members(value) if inspect.isclass(value) else ():
                inner = getattr(value, member, None)
                found[f"{package}:{name}.{member}"] = parameters(inner) if callable(inner) else None
    for name in WORKFLOW_CALLS:
        found[name] = parameters(pkgutil.resolve_name(name))
    return found


def commands():
    """For each command, every spelling of its flags, and its arguments by their place."""
    root = typer.main.get_command(app)
    found = {}
    for name, command in {"": root, **root.commands}.items():
        found[f"heq {name}".strip()] = None
        for place, each in enumerate(command.params):
            spellings = [f"argument {place}"] if each.param_type_name == "argument" else each.opts
            for spelling in [*spellings, *each.secondary_opts]:
                found[f"heq {name} {spelling}".replace("  ", " ")] = {
                    "required": each.required,
                    "takes": "nothing"
                    if getattr(each, "is_flag", False)
                    else "values"
                    if each.nargs < 0 or each.multiple
                    else "a value",
                    "default": repr(each.default),
                }
    return found


def run_file_keys():
    """Whether each dotted key is required within its block. A * stands for a name that the user chooses."""
    schema = json.loads(subprocess.check_output([sys.executable, "-m", "heqcore", "schema"]))

    def walk(node, prefix):
        if "$ref" in node:
            node = schema["$defs"][node["$ref"].rpartition("/")[2]]
        for choice in node.get("anyOf", ()):
            yield from walk(choice, prefix)
        if isinstance(node.get("additionalProperties"), dict):
            yield from walk(node["additionalProperties"], f"{prefix}*.")
        for key, inner in node.get("properties", {}).items():
            yield prefix + key, key in node.get("required", ())
            yield from walk(inner, f"{prefix}{key}.")

    return dict(walk(schema, ""))


if __name__ == "__main__":
    parts = {"python": python_names(), "commands": commands(), "run_file": run_file_keys()}
    lines = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for part, entries in parts.items()
    )
    print("{" + ",\n".join(lines) + "}")
