"""What the demos share: their command line, and tables as text, CSV and Markdown."""

import argparse
import csv
from pathlib import Path

from mpi4py import MPI

IS_FIRST_RANK = MPI.COMM_WORLD.rank == 0


def command_line(description: str | None, **flags: str) -> argparse.Namespace:
    """Parse `--output`, `--small` and a demo's own flags, and create the output folder."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("output"), help="where files go")
    parser.add_argument("--small", action="store_true", help="use a coarse mesh, for a quick run")
    for name, text in flags.items():
        parser.add_argument(f"--{name.replace('_', '-')}", action="store_true", help=text)
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    return options


def say(text: object) -> None:
    """Print once, however many ranks there are."""
    if IS_FIRST_RANK:
        print(text, flush=True)


def write_table(
    stem: Path, title: str, header: list[str], rows: list[list], note: str = ""
) -> None:
    """Print a table, and write it as Markdown and, with all digits, as CSV. None is left blank."""
    cells = [header, *([_format(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells]
    text = "\n".join([f"## {title}", "", *lines, "", note]).rstrip() + "\n"
    say(text)
    if IS_FIRST_RANK:
        stem.with_suffix(".md").write_text(text, encoding="utf-8")
        with stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([header, *rows])


def write_summary(stem: Path, title: str, result: object, **more: object) -> None:
    """Write the numbers of a result, and some more, as a table."""
    names = ("status", "lower_bound", "upper_bound", "gap", "nodes", "time")
    values = {name: getattr(result, name) for name in names} | more
    write_table(stem, title, ["quantity", "value"], [list(item) for item in values.items()])


def _format(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.7g}"
    return "" if value is None else str(value)
