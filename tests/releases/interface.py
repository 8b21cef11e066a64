"""What the installed heqcore promises to programs, as plain data. Run it to print that as JSON."""

import inspect
import json
import pkgutil
import subprocess
import sys
from pathlib import Path

import typer.main

from heqcore.cli import app

PROMISED = Path(__file__).with_name("promised.txt")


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


def python_names():
    """For each promised name, its parameters, or None if it cannot be called."""
    lines = PROMISED.read_text(encoding="utf-8").splitlines()
    values = {name: pkgutil.resolve_name(name) for name in lines if name and not name.startswith("#")}
    return {name: parameters(value) if callable(value) else None for name, value in values.items()}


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
