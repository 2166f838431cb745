"""The measured tables, each between a marker with its name and `<!-- end -->`.

The README's are made of cells from the others, so that they cannot disagree.
"""

import threading
from pathlib import Path

from benchmarks.measure import Table
from benchmarks.store import ROOT

MANUAL, DETAILS = ROOT / "docs" / "performance.md", ROOT / "benchmarks" / "README.md"
README = ROOT / "README.md"
_writing = threading.Lock()

# By caption: a picture, and its row among the large parts.
_SHOWN = {
    "Cantilever, 65,536 cells": ("smooth_block", "3D cantilever, 64×32×32"),
    "MBB beam, 43,200 cells": ("smooth_beam", "beam, 360×120"),
    "Heat sink, 40,000 cells": ("smooth_sink", "heat sink, 200×200"),
}
# By caption: a row by its table and its first cells.
_LISTED = {
    "Helmholtz resonator": ("designs", "resonator"),
    "The emission of a source beside a slab": ("standard", "emission"),
    "MBB beam of 7,500 cells": ("standard", "beam, 150×50"),
    "Cantilever with a smallest feature": ("features", "cantilever", "3"),
    "The lightest L-bracket under a stress limit": ("limited", "L-bracket"),
    "Bridge, in the worst of three load cases": ("limited", "bridge, worst case"),
    "**Hard:** force inverter with a smallest feature": ("features", "inverter", "4"),
    "**Hard:** conductivities from boundary readings": ("standard", "tomography"),
    "**Hard:** a cloak": ("standard", "cloak"),
    "**The hardest:** that inverter with features too wide for it": ("features", "inverter", "5"),
}
_PEERS = {"Its gap": "SCIP's gap", "SIMP with MMA": "SIMP's design"}
# By caption: a row of the comparison with pyMOTO.
_COMPARED = {
    "A flexure with a limit on its stiffness": "flexure",
    "Cantilever with a smallest feature": "cantilever, feature 3",
    "Bridge, in the worst of three load cases": "bridge, worst case",
    "Force inverter with a smallest feature": "inverter, feature 4",
}


def page_of(name: str) -> Path:
    """The page that has a table: the manual's, or the one beside the benchmarks."""
    return MANUAL if f"<!-- {name} -->" in MANUAL.read_text(encoding="utf-8") else DETAILS


def write(page: Path, name: str, table: Table, caption: str = "") -> None:
    """Put a table between its markers."""
    header, *rows = table
    text = "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))
    text += f"\n*{caption}.*\n" if caption else ""
    with _writing:
        before, marker, rest = page.read_text(encoding="utf-8").partition(f"<!-- {name} -->\n")
        after = rest[rest.index("\n<!-- end -->") :]
        # Another thread may be looking for its own marker.
        (draft := page.with_suffix(".draft")).write_text(
            f"{before}{marker}\n{text}{after}", "utf-8"
        )
        draft.replace(page)


def read(page: Path, name: str) -> Table:
    """The table after a marker."""
    text = page.read_text(encoding="utf-8").split(f"<!-- {name} -->")[1].split("<!-- end -->")[0]
    header, _, *rows = (line.split("|")[1:-1] for line in text.splitlines() if line[:1] == "|")
    return [[cell.strip() for cell in row] for row in (header, *rows)]


def headlines() -> dict[str, Table]:
    """The README's tables."""
    parts = [_row("large_parts", name) for _, name in _SHOWN.values()]
    shown = [
        ["", *_SHOWN],
        ["", *(f"![{name}](docs/images/{picture}.png)" for name, (picture, _) in _SHOWN.items())],
        ["Proved", *("Within **{Our gap}** of the best, in {Time}".format_map(p) for p in parts)],
        ["Our design", *(row["Our design"] for row in parts)],
        ["pyMOTO's, with no bound", *(row["pyMOTO's"] for row in parts)],
    ]
    listed = [["Problem", "The optimum lies in", "Gap", "Time", "For comparison"]]
    for label, place in _LISTED.items():
        row = _row(*place)
        peers = (f"{words}: {row[column]}" for column, words in _PEERS.items() if column in row)
        listed.append([label, row["Bracket"], row["Gap"], row["Time"], next(peers, "")])
    columns = ["Our designs", "pyMOTO's designs"]
    compared = [["Problem", "Time", "Our design", "pyMOTO's"]]
    for label, name in _COMPARED.items():
        row = _row("local", name)
        compared.append([label, row["Time"], *(row[each].split(" / ")[-1] for each in columns)])
    return {"shown": shown, "listed": listed, "compared": compared}


def _row(table: str, *first: str) -> dict[str, str]:
    header, *rows = read(page_of(table), table)
    (row,) = (row for row in rows if tuple(row[: len(first)]) == first)
    return dict(zip(header, row, strict=True))
