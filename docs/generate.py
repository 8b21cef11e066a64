"""Writes api.md from the list of public names, and commands.md from the commands' own help."""

import inspect
import pkgutil
import re
import textwrap
from itertools import groupby
from pathlib import Path
from typing import Any

import typer.main

from heqcore.cli import app

DOCS = Path(__file__).parent
PUBLIC_NAMES = DOCS.parent / "tests" / "releases" / "promised.txt"
NOTICE = "<!-- Written by `./dev python docs/generate.py`. Edit the docstrings and the help instead. -->"
LINE_LENGTH = 100

API_OPENING = """# Python API

These names are public, and [later releases keep them](upgrading.md). All others are internal.
[First run](first-run.md) and [Results](results.md) show them in use."""

COMMANDS_OPENING = """# Commands

`heq COMMAND --help` (or `-h`) prints the same as this page, and `heq --version` the release."""

EXIT_STATUS = """## Exit status

| Status | Meaning |
|---|---|
| 0 | Done. In a sweep, every run completed or diverged. |
| 1 | Failed, as on a full disk. If only some runs of a sweep failed, the rest are in its output. |
| 2 | Bad input. The message gives the file, line and key. |
| 3 | The run [diverged or stalled](failures.md). What came before is in the result. |
| 130 | Ctrl-C. |"""


def description(value: Any) -> str:
    """The docstring as Markdown, with its ``Args:`` as a list."""
    text, _, arguments = inspect.cleandoc(value.__doc__).replace("``", "`").partition("Args:\n")
    return text + re.sub(r"^    (\w+):", r"- `\1`:", arguments, flags=re.MULTILINE).replace(" " * 8, "  ")


def call(name: str, value: Any) -> str:
    """How it is called, without annotations."""
    parameters = inspect.signature(value).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    line = f"{name}{inspect.Signature(bare)}"
    if len(line) <= LINE_LENGTH:
        return line
    listed = line[len(name) + 1 : -1]
    return (
        f"{name}(\n{textwrap.fill(listed, LINE_LENGTH, initial_indent='    ', subsequent_indent='    ')}\n)"
    )


def entry(name: str, value: Any) -> list[str]:
    if inspect.isclass(value) and issubclass(value, Exception):
        return [f"### `{name}`", description(value)]
    return [f"### `{name}`", f"```text\n{call(name, value)}\n```", description(value)]


def api_page() -> str:
    # The names after this heading are kept only for the workflows that `heq init` has written.
    for_users, _ = PUBLIC_NAMES.read_text(encoding="utf-8").split("# Used by a workflow")
    names = re.findall(r"^([\w.]+):([\w.]+)$", for_users, re.MULTILINE)
    parts = [NOTICE, API_OPENING]
    for module, members in groupby(names, key=lambda pair: pair[0]):
        parts.append(f"## `{module}`")
        for _, name in members:
            value = pkgutil.resolve_name(f"{module}:{name}")
            if not inspect.ismodule(value):
                parts += entry(name, value)
    return "\n\n".join(parts) + "\n"


def placeholder(parameter: Any) -> str:
    return parameter.metavar or parameter.name.upper()


def option_line(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return f"- `{placeholder(parameter)}`: {parameter.help}"
    spellings = ", ".join([*parameter.opts, *parameter.secondary_opts])
    if parameter.is_flag:
        return f"- `{spellings}`: {parameter.help}"
    default = "" if parameter.default is None else f" Default: {parameter.default}."
    return f"- `{spellings} {placeholder(parameter)}`: {parameter.help}{default}"


def commands_page() -> str:
    parts = [NOTICE, COMMANDS_OPENING]
    for name, command in typer.main.get_command(app).commands.items():
        parts += [f"## `heq {name}`", command.help, "\n".join(map(option_line, command.params))]
    return "\n\n".join(filter(None, [*parts, EXIT_STATUS])) + "\n"


PAGES = {"api.md": api_page, "commands.md": commands_page}

if __name__ == "__main__":
    for file_name, page in PAGES.items():
        (DOCS / file_name).write_text(page(), encoding="utf-8")
