"""Measure the figures in docs/performance.md and docs/validation.md, on a machine that is otherwise idle.

A study runs the cases that you name, or else all of its own. `list` shows them, benchmarks/cases.yaml defines
them, and `STUDY --help` gives the method. Reference solutions are kept in results/benchmarks.
"""

import warnings

import typer

import heqcore as heq
from benchmarks import (
    accuracy,
    commands,
    commit,
    costs,
    gpu,
    models,
    pfhub,
    polycrystals,
    scaling,
    slow_flows,
    space,
)
from benchmarks.cases import CASES, names_for
from benchmarks.timing import header, row

STUDIES = {
    "commit": commit.study,
    "accuracy": accuracy.study,
    "models": models.study,
    "slow-flows": slow_flows.study,
    "space": space.study,
    "space-cost": space.cost,
    "scaling": scaling.study,
    "gpu": gpu.study,
    "memory": costs.memory,
    "own-model": costs.own_model,
    "startup": costs.startup,
    "families": costs.families,
    "polycrystals": polycrystals.study,
    "terms": costs.terms,
    "limits": costs.limits,
    "masks": costs.masks,
    "watching": costs.watching,
    "sweeps": commands.sweeps,
    "small-runs": commands.small_runs,
    "workflow": commands.workflow,
    "tip-speed": pfhub.tip_speed,
    "dendrite": pfhub.dendrite,
    "precipitate": pfhub.precipitate,
}

app = typer.Typer(
    help=__doc__,
    subcommand_metavar="STUDY [CASE]...",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


@app.command("list")
def list_cases() -> None:
    """Show every case, and the studies that take it."""
    header("Case", "What it is", "Studies")
    for name, case in CASES.items():
        row(name, case.title, ", ".join(case.studies))


for name, study in STUDIES.items():
    cases = ", ".join(names_for(name))
    app.command(name, epilog=f"Cases: {cases}" if cases else None)(study)

if __name__ == "__main__":
    warnings.simplefilter("ignore", heq.HeqWarning)
    app()
