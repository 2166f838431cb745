import inspect
import os
from contextlib import ExitStack
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

import dolfinx_mcc as mcc
from dolfinx_mcc.settings import changed
from tests.form_cache import remembering_forms

os.environ.setdefault("MPLBACKEND", "Agg")
# The workers share two cores. With one set of JIT options, they and all programs that they start
# share each compiled form too, and wait for one that another is compiling.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "config")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
threadpool_limits(1)
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])
)


def pytest_collection_modifyitems(items):
    """Start the long runs in other processes first, so that no worker ends on one alone."""
    items.sort(key=lambda item: item.path.stem not in ("test_demos", "test_mpi", "test_docs"))


@pytest.fixture(scope="session", autouse=True)
def forms_are_loaded_once():
    with remembering_forms():
        yield


@pytest.fixture(autouse=True)
def no_heuristic_fails(caplog, request):
    """The search goes on after such a failure, so it would otherwise pass unseen."""
    yield
    if not {"caplog", "monkeypatch"} & set(inspect.signature(request.function).parameters):
        assert not [r.message for r in caplog.get_records("call") if "heuristic" in r.msg]


@pytest.fixture(scope="session")
def paper_1d():
    return mcc.reference.paper_1d()


@pytest.fixture(scope="session")
def paper_2d():
    return mcc.reference.paper_2d()


@pytest.fixture
def change():
    """Changes settings until the end of the test."""
    with ExitStack() as stack:
        yield lambda **changes: stack.enter_context(changed(**changes))
