"""Judge the paper's claims against the datasets, and tabulate what the runs cost."""

import argparse
import csv
from pathlib import Path

import measure
import xarray as xr
from claims import convergence, disk, energies

CLAIMS = convergence.CLAIMS + energies.CLAIMS + disk.CLAIMS
Table = list[list[str]]

INTRODUCTION = """\
Each row is a statement of the paper's results section, put in our words. The criteria are ours, since the
paper gives none; they are fixed in `workflow/scripts/claims/` and are the same for every preset. An energy
error is the largest gap between a run's true free energy and the reference's, at the output times that
fall on the run's steps, as a share of the reference's whole fall. The reference is the Gauss run with the
smallest step.
"""
REDUCED = """\
**The {preset} preset is of reduced size. These verdicts exercise the checks and do not judge the paper.**

"""


def claims_table(datasets: dict[str, xr.Dataset]) -> Table:
    table = [["Figure", "Claim", "Measured", "Criterion", "Holds"]]
    for figure, data in datasets.items():
        for claim in CLAIMS:
            if claim.figure == figure:
                measured, verdict = claim.judge(data)
                table.append([figure, claim.statement, measured, claim.criterion, verdict])
    return table


def run_times_table(datasets: dict[str, xr.Dataset]) -> Table:
    table = [["Figure", "Grid", "Runs", "Diverged", "Steps", "Seconds, all runs", "Seconds, longest run"]]
    for figure, data in datasets.items():
        ran = data.status != "not_run"
        counts = (ran.sum(), (data.status == "diverged").sum(), data.steps.where(ran).sum())
        seconds = (data.wall_seconds.sum(), data.wall_seconds.max())
        table.append(
            [
                figure,
                f"{data.sizes['x']} × {data.sizes['y']}",
                *(str(int(count)) for count in counts),
                *(f"{float(value):.1f}" for value in seconds),
            ]
        )
    return table


def markdown(table: Table) -> str:
    header, *rows = table
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def page(preset: str, claims: Table, run_times: Table) -> str:
    verdicts = [row[-1] for row in claims[1:]]
    return (
        f"# The paper's claims, measured with the {preset} preset\n\n"
        + ("" if preset == "paper" else REDUCED.format(preset=preset))
        + f"{INTRODUCTION}\nOf {len(verdicts)} claims, {verdicts.count('yes')} hold, "
        f"{verdicts.count('no')} do not, and {verdicts.count('not measured')} were not measured.\n\n"
        f"{markdown(claims)}\n## Run times\n\nSeconds spent stepping.\n\n{markdown(run_times)}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset")
    parser.add_argument("datasets", nargs="+", type=Path, help="each named after its figure")
    for output in ("--page", "--claims", "--run-times"):
        parser.add_argument(output, type=Path, required=True)
    arguments = parser.parse_args()

    datasets = {path.stem: measure.load(path) for path in arguments.datasets}
    claims, run_times = claims_table(datasets), run_times_table(datasets)
    arguments.page.write_text(page(arguments.preset, claims, run_times), encoding="utf-8")
    for path, table in ((arguments.claims, claims), (arguments.run_times, run_times)):
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(table)


if __name__ == "__main__":
    main()
