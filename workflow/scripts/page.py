"""Put a study's figures, captions and tables, and every run's warnings and failures, on one page."""

import argparse
import base64
import contextlib
import csv
from collections import Counter
from html import escape
from pathlib import Path

Row = dict[str, str]

# Of a table that a script made. Warnings and failures are all shown.
MAX_ROWS = 200
# Snakemake's report shows the page inside its own, so the style reaches only what is in `.study`.
HEAD = """<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><title>Report</title>
<style>
  .study { font: 15px/1.45 system-ui, sans-serif; width: 66rem; max-width: 100%; margin: auto; }
  .study img { max-width: 100%; max-height: 85vh; }
  .study .rows { max-height: 32rem; overflow: auto; }
  .study table { border-collapse: collapse; font-size: 13px; }
  .study th, .study td { border-bottom: 1px solid #ccc; padding: 0.2em 0.7em; text-align: left; }
  .study td { white-space: pre-line; vertical-align: top; }
  .study .alert { color: firebrick; }
</style>
<div class="study">
"""


def read_rows(file: Path) -> list[Row]:
    with file.open(encoding="utf-8", newline="") as text:
        return list(csv.DictReader(text))


def shown(cell: str) -> str:
    """With six digits of a number, and without the apostrophe that guards a spreadsheet."""
    with contextlib.suppress(ValueError):
        if "." in cell:
            return f"{float(cell):.6g}"
    return cell.removeprefix("'")


def table(title: str, rows: list[Row], most: int | None = MAX_ROWS) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in (rows[0] if rows else ()))
    cells = ("".join(f"<td>{escape(shown(cell))}</td>" for cell in row.values()) for row in rows[:most])
    body = "".join(f"<tr>{row}</tr>\n" for row in cells)
    cut = f" (the first {most} of {len(rows):,} rows)" if most and len(rows) > most else ""
    return f'<h3>{escape(title)}{cut}</h3><div class="rows"><table><tr>{head}</tr>\n{body}</table></div>\n'


def remarks(runs: list[Row]) -> list[Row]:
    """The runs that have warnings or did not complete. The columns before the status are the swept keys."""
    keys = list(runs[0])[: list(runs[0]).index("status")]
    return [
        {
            "run": ", ".join(f"{key} = {shown(run[key])}" for key in keys if run[key]) or "the run",
            "status": run["status"],
            "remark": "\n".join(filter(None, (run["message"], run["warnings"]))),
        }
        for run in runs
        if run["status"] != "completed" or run["warnings"]
    ]


def section(picture: Path, caption: Path | None, folder: Path, runs: list[Row]) -> str:
    name, data = escape(picture.stem), base64.b64encode(picture.read_bytes()).decode()
    text = caption.read_text(encoding="utf-8-sig", errors="replace") if caption else ""
    counts = ", ".join(f"{n:,} {status}" for status, n in Counter(run["status"] for run in runs).items())
    parts = [f'<h2>{name}</h2>\n<img alt="{name}.png" src="data:image/png;base64,{data}">\n']
    parts += [f"<p>{escape(part)}</p>\n" for part in (*text.split("\n\n"), f"Runs: {counts}.") if part]
    if found := remarks(runs):
        parts.append(f'<div class="alert">{table("Warnings and failures", found, None)}</div>\n')
    parts += [
        table(file.stem, read_rows(file)) for file in sorted(folder.glob("*.csv")) if file.stem != "runs"
    ]
    return "".join(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path)
    parser.add_argument("warnings", type=Path, help="the table of them to write")
    parser.add_argument("--stamp", default="", help="a warning to put at the top")
    for option in ("--figures", "--tables", "--captions", "--summaries"):
        parser.add_argument(option, type=Path, nargs="*", default=[])
    arguments = parser.parse_args()

    captions = {file.stem: file for file in arguments.captions}
    sections, found = [], []
    for picture, folder in zip(arguments.figures, arguments.tables, strict=True):
        runs = read_rows(folder / "runs.csv")
        sections.append(section(picture, captions.get(picture.stem), folder, runs))
        found += [[picture.stem, *row.values()] for row in remarks(runs)]
    sections += [
        table(file.stem.replace("_", " ").capitalize(), read_rows(file)) for file in arguments.summaries
    ]

    counts = ", ".join(f"{n:,} in {name}" for name, n in Counter(row[0] for row in found).items())
    alerts = filter(None, (arguments.stamp, counts and f"Runs with warnings or failures: {counts}."))
    top = "".join(f'<p class="alert">{escape(alert)}</p>\n' for alert in alerts)
    arguments.page.write_text(f"{HEAD}{top}{''.join(sections)}</div></html>\n", encoding="utf-8")
    with arguments.warnings.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([["experiment", "run", "status", "remark"], *found])


if __name__ == "__main__":
    main()
