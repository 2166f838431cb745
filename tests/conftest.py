import os
from pathlib import Path

import pytest

import dolfinx_mcc as mcc

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])
)


@pytest.fixture(scope="session")
def paper_1d():
    return mcc.reference.paper_1d()


@pytest.fixture(scope="session")
def paper_2d():
    return mcc.reference.paper_2d()
