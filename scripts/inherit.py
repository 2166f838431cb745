"""Let a new virtual environment use the packages of the Python that runs this script.

`--system-site-packages` would not do: that Python may be in a virtual environment itself, as in
the DOLFINx Docker image.
"""

import re
import site
import sys
from importlib import metadata
from pathlib import Path


def canonical(name: str) -> str:
    """A distribution's name as pip compares it."""
    return re.sub(r"[-_.]+", "-", name).lower()


environment = Path(sys.argv[1])
lines = [f"import site; site.addsitedir({folder!r})\n" for folder in site.getsitepackages()]
# mpi4py's wheel looks for the MPI library only in the running environment.
for library in Path(sys.prefix).glob("lib/libmpi.so.12"):
    lines.append(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})\n")
(next(environment.glob("lib/python*/site-packages")) / "inherited.pth").write_text("".join(lines))

# What DOLFINx was built against stays as it is. The pins apply to all that is added.
present = {canonical(package.name) for package in metadata.distributions() if package.name}
pins = environment / "constraints.txt"
kept = [
    pin for pin in pins.read_text().splitlines() if canonical(pin.split("==")[0]) not in present
]
pins.write_text("\n".join(kept) + "\n")
