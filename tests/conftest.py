import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

import dolfinx_mcc as mcc

os.environ.setdefault("MPLBACKEND", "Agg")
# The workers share two cores. With one set of JIT options, they and all programs that they start
# share each compiled form too, and wait for one that another is compiling.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "config")
threadpool_limits(1)
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])
)


@pytest.fixture(scope="session")
def paper_1d():
    return mcc.reference.paper_1d()


@pytest.fixture(scope="session")
def paper_2d():
    return mcc.reference.paper_2d()
