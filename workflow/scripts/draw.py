"""Make one experiment's figure and tables from its dataset, with its own script if it has one."""

import argparse
import re
import runpy
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import heqcore as heq
from heqcore import analysis, plots

# A larger dataset stays on disk until it is used.
LOADED_BYTES = 1e9


def load(path: Path) -> xr.Dataset:
    try:
        data = heq.open_result(path)
        return data.load() if data.nbytes < LOADED_BYTES else data
    except heq.InputError as error:
        sys.exit(f"{error} In this workflow, delete {path} and run snakemake again.")


def read_script(path: Path | None) -> dict[str, Any]:
    if path is None:
        return {}
    sys.path.append(str(path.parent))
    script = runpy.run_path(str(path))
    if not script.keys() & {"draw", "tables"}:
        sys.exit(f"{path} must define draw(data), tables(data), or both")
    return script


def has_results(data: xr.Dataset) -> bool:
    return bool(data["status"].isin(["completed", "diverged"]).any())


def compose(script: Mapping[str, Any], data: xr.Dataset, stamp: str) -> Figure:
    if not has_results(data):
        figure, axes = plots.panels()
        axes[0, 0].set(title="No run has results.", xticks=[], yticks=[])
        return figure
    drawn = script.get("draw", plots.overview)(data)
    # Whatever xarray's plot returns will do: axes, an artist, a list of lines or a grid of facets.
    drawn = drawn[0] if isinstance(drawn, list) and drawn else drawn
    figure = getattr(drawn, "fig", getattr(drawn, "figure", None))
    if not isinstance(figure, Figure):
        sys.exit(f"draw(data) must return a matplotlib figure, not {type(drawn).__name__}")
    if stamp:
        figure.suptitle(f"{stamp}\n{figure.get_suptitle()}".strip(), color="firebrick")
    return figure


def runs_table(data: xr.Dataset) -> pd.DataFrame:
    """A row for each run: its keys, what became of it, and its final values and costs."""
    last = analysis.final(data.drop_dims(["snapshot", "x", "y", "z"], errors="ignore"))
    keys = last["status"].dims
    joined = [name for name in last.coords if "key" in last[name].attrs and name not in keys]
    table = as_table(last.drop_dims(set(last.dims) - set(keys)))
    first = [*keys, *joined, "status", "message", "warnings", "time"]
    numbers = table.drop(columns=first).select_dtypes("number").dropna(axis=1, how="all")
    return table.loc[table["status"] != "not_run", [*first, *numbers.columns, "run_key"]]


def as_table(values: Any) -> pd.DataFrame:
    """Of xarray's objects, with a row for each combination of labels that has any value."""
    if isinstance(values, xr.DataArray):
        values = values.to_dataset(name=values.name or "value")
    if isinstance(values, xr.Dataset):
        labelled = values.compute() if values.dims else values.compute().expand_dims("row")
        table = labelled.to_dataframe().dropna(how="all", subset=list(values.data_vars))
        return table.reset_index(drop=not values.dims)
    table = pd.DataFrame(values)
    return table if isinstance(table.index, pd.RangeIndex) and not table.index.name else table.reset_index()


def own_tables(script: Mapping[str, Any], data: xr.Dataset) -> dict[str, pd.DataFrame]:
    if "tables" not in script or not has_results(data):
        return {}
    tables = script["tables"](data)
    if not isinstance(tables, dict):
        sys.exit(f"tables(data) must return a dict such as {{'orders': ...}}, not {type(tables).__name__}")
    for name in tables:
        if not re.fullmatch(r"\w[\w .,+-]*", str(name)) or str(name).lower() == "runs":
            sys.exit(f"a table cannot be named {name!r}; use letters, digits and _, and any name but 'runs'")
    return {name: as_table(table) for name, table in tables.items()}


def inert(value: Any) -> Any:
    """With an apostrophe before text that a spreadsheet would run."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path)
    parser.add_argument("script", type=Path, nargs="?")
    parser.add_argument("--stamp", default="", help="a warning to put above the figure")
    parser.add_argument("--tables", type=Path, required=True, help="the folder for them")
    parser.add_argument("--pictures", nargs="+", required=True)
    arguments = parser.parse_args()

    data = load(arguments.dataset)
    with plots.style():
        script = read_script(arguments.script)
        figure = compose(script, data, arguments.stamp)
        for path in arguments.pictures:
            plots.save(figure, path)
    arguments.tables.mkdir(parents=True, exist_ok=True)
    for name, table in (own_tables(script, data) | {"runs": runs_table(data)}).items():
        table.map(inert).rename(columns=inert).to_csv(arguments.tables / f"{name}.csv", index=False)


if __name__ == "__main__":
    main()
