"""Draw one figure of the paper from its dataset."""

import argparse
import importlib

import measure
import xarray as xr
from matplotlib.figure import Figure

from heqcore import plots


def compose(name: str, preset: str, data: xr.Dataset) -> Figure:
    figure = importlib.import_module(f"figures.{name}").draw(data)
    if preset != "paper":
        grid = f"{data.sizes['x']} × {data.sizes['y']} grid"
        figure.suptitle(
            f"{preset} preset: reduced size ({grid}), not the paper's experiment", color="firebrick"
        )
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", help="the name of a module in figures/")
    parser.add_argument("preset", help="any preset but 'paper' is named on the figure")
    parser.add_argument("dataset")
    parser.add_argument("pictures", nargs="+")
    arguments = parser.parse_args()

    with plots.style():
        figure = compose(arguments.figure, arguments.preset, measure.load(arguments.dataset))
        for path in arguments.pictures:
            plots.save(figure, path)


if __name__ == "__main__":
    main()
