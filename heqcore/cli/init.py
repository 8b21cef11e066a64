"""``heq init``: write a shipped example, a new study or the paper's workflow into a folder."""

import os
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from heqcore.errors import InputError
from heqcore.files import whole_file
from heqcore.urls import refuse_url

PAPER, STUDY, NOTEBOOK = "paper", "study", "notebook"
# Keep in step with the wheel's force-include table in pyproject.toml.
WORKFLOW = ("Snakefile", "workflow", "config", "results/README.md", ".snakemake-workflow-catalog.yml")
# The parts of the workflow that know nothing of the paper
STUDY_RULES = (
    *("Snakefile", "envs/*", "profiles/*/*", "schemas/*", "rules/*.smk"),
    *("report/workflow.rst", "scripts/draw.py", "scripts/page.py"),
)


def init(
    name: Annotated[
        str | None,
        typer.Argument(help="An example, or 'study' or 'paper' for a workflow. Omit it for a list."),
    ] = None,
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.")] = Path(),
) -> None:
    """Write a commented example to start from, a workflow for your own study, or that of the paper."""
    root = _shipped_files()
    examples = {path.stem: path for path in sorted((root / "config" / "examples").glob("*.yaml"))}
    if name is None:
        _list(examples)
        return
    refuse_url(folder)
    name = name.lower().replace("-", "_").removesuffix(".yaml")
    if name == PAPER:
        _copy({folder / path.relative_to(root): path for path in _workflow_files(root)})
        typer.echo(f"Wrote the paper's workflow to {folder}. To draw its figures at reduced size:")
        typer.echo(f"  cd {shlex.quote(str(folder))} && {_snakemake()} --cores 2 --config preset=quick")
    elif name == STUDY:
        start = root / "config" / "examples" / STUDY
        own = [path for path in sorted(start.rglob("*")) if path.is_file() and path.suffix != ".pyc"]
        rules = [path for pattern in STUDY_RULES for path in (root / "workflow").glob(pattern)]
        _copy(
            {folder / path.relative_to(start): path for path in own}
            | {folder / path.relative_to(root): path for path in rules}
        )
        typer.echo(f"Wrote a study to {folder}. Each config/NAME.yaml is an experiment. To run them all:")
        typer.echo(f"  cd {shlex.quote(str(folder))} && {_snakemake()} --cores 2")
    elif name == NOTEBOOK:
        target = folder / f"{NOTEBOOK}.ipynb"
        _copy({target: root / "config" / "examples" / target.name})
        typer.echo(f"Wrote {target}. To open it:")
        typer.echo(f"  pip install notebook && jupyter notebook {shlex.quote(str(target))}")
    elif name in examples:
        target = folder / examples[name].name
        inputs = sorted(set(examples[name].parent.glob(f"{name}.*")) - {examples[name]})
        _copy({folder / path.name: path for path in (examples[name], *inputs)})
        lines = examples[name].read_text(encoding="utf-8").splitlines()
        command = "sweep" if any(line.startswith("sweep:") for line in lines) else "run"
        typer.echo(f"Wrote {' and '.join([str(target), *(path.name for path in inputs)])}. To compute it:")
        typer.echo("  " + shlex.join(["heq", command, str(target), "-o", str(target.with_suffix(".zarr"))]))
    else:
        from heqcore.expressions import nearest

        raise InputError(
            f"there is no example {name!r}; {nearest(name, [*examples, NOTEBOOK, STUDY, PAPER])}"
        )


def _shipped_files() -> Path:
    """A wheel carries the files inside the package; an editable install finds them in its checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "shipped" if (package / "shipped").is_dir() else package.parent


def _list(examples: dict[str, Path]) -> None:
    descriptions = {
        name: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for name, path in examples.items()
    }
    descriptions[NOTEBOOK] = "A Jupyter notebook, from a free energy through a sweep to a fitted exponent"
    descriptions[STUDY] = "A Snakemake workflow for your own experiments, with figures and a report"
    descriptions[PAPER] = "The Snakemake workflow that draws every figure of the paper"
    width = max(map(len, descriptions))
    for name, description in descriptions.items():
        typer.echo(f"{name:<{width}}  {description}")
    typer.echo("\nWrite one with: heq init NAME [DIR]")


def _workflow_files(root: Path) -> Iterator[Path]:
    for entry in WORKFLOW:
        for path in [root / entry, *sorted((root / entry).rglob("*"))]:
            if path.is_file() and not {"__pycache__", "examples"} & set(path.relative_to(root).parts):
                yield path


def _copy(sources: dict[Path, Path]) -> None:
    """Write each target that is absent, or none at all if any target holds something else."""
    missing = {target: source for target, source in sources.items() if not os.path.lexists(target)}
    clashes = [target for target in sources if target not in missing and not _same(target, sources[target])]
    clashes += sorted({above for target in missing for above in target.parents if above.is_file()})
    if clashes:
        raise InputError(
            f"nothing was written, since it would overwrite {', '.join(map(str, clashes))}; "
            "move that away or choose another folder"
        )
    for target, source in missing.items():
        with whole_file(target) as partial:
            partial.write_bytes(source.read_bytes())


def _same(target: Path, source: Path) -> bool:
    return target.is_file() and target.read_bytes() == source.read_bytes()


def _snakemake() -> str:
    """The command that starts this environment's Snakemake, whether or not it is activated."""
    beside = Path(sys.executable).with_name("snakemake")
    return shlex.quote(str(beside)) if beside.exists() else "snakemake"
