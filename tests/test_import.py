import ast

import pytest

from tests.launch import ROOT, run, started

LAYERS = [
    *("settings", "model", "runtime", "backends", "density", "equation", "bounds", "enclosures"),
    *(
        "search",
        "certificates",
        "fem",
        "distributed",
        "spectral",
        "continuum",
        "smoothing",
        "files",
        "theory",
        "verification",
        "api",
        "plot",
    ),
]


@pytest.mark.slow
def test_importing_loads_no_heavy_library():
    def loaded(imports):
        return set(run("-c", f"import sys; {imports}; print(*sys.modules)").split())

    heavy = {"matplotlib", "pyvista", "vtkmodules", "cvxpy", "numba", "highspy", "piqp"}
    assert not heavy & loaded("import dolfinx_mcc")
    # DOLFINx's form compiler imports Numba of its own accord.
    with_all_names = loaded("from dolfinx_mcc import *")
    assert "dolfinx_mcc.plot" in with_all_names
    assert heavy & with_all_names <= loaded("import mpi4py.MPI, dolfinx.fem.petsc")


@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        ("sys.modules['dolfinx'] = None", "Install it with conda"),
        ("sys.modules['mpi4py'] = None", "'wheel' extra"),
        (
            "import mpi4py.MPI, dolfinx; from petsc4py import PETSc; PETSc.ScalarType = 'float32'",
            "double-precision",
        ),
    ],
)
def test_a_missing_or_single_precision_dolfinx_says_what_to_install(fault, advice):
    with started("-c", f"import sys; {fault}; from dolfinx_mcc import solve") as process:
        last_line = process.communicate(timeout=60)[1].splitlines()[-1]
    assert last_line.startswith("ImportError: dolfinx_mcc needs") and advice in last_line


@pytest.mark.slow
@pytest.mark.parametrize("first", ["dolfinx", "petsc4py.PETSc"])
def test_the_set_up_lets_any_import_come_first(first):
    program = f"import {first}, dolfinx_mcc as mcc; print(mcc.reference.paper_1d(4).mesh.comm.size)"
    assert run("-c", program).strip() == "1"


@pytest.mark.slow
def test_compiled_kernels_are_cached():
    program = """
import dolfinx_mcc as mcc
from dolfinx_mcc.search.local.chain_kernel import cheapest_path
mcc.solve_slip_subproblem([1, -1], [0, 0], bounds=(0, 1), radius=1, alpha=0)
print(len(cheapest_path.stats.cache_hits))
"""
    run("-c", program)
    assert run("-c", program).strip() == "1"


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_to_earlier_layers(layer):
    forbidden = [f"dolfinx_mcc.{later}" for later in LAYERS[LAYERS.index(layer) + 1 :]]
    if LAYERS.index(layer) < LAYERS.index("fem"):
        forbidden += ["dolfinx", "ufl", "basix"]
    if layer != "backends":
        forbidden += ["piqp", "highspy", "clarabel"]
    for path in (ROOT / "dolfinx_mcc" / layer).rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        names += [
            alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
        ]
        assert not [
            name for name in names for bad in forbidden if f"{name}.".startswith(f"{bad}.")
        ], path


def test_a_newer_dolfinx_gets_a_warning():
    program = "import dolfinx_mcc as mcc, dolfinx; dolfinx.__version__ = '0.12.0.dev0'; mcc.solve"
    with started("-c", program) as process:
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 0 and "tested with DOLFINx 0.11, not with 0.12.0.dev0" in errors


@pytest.mark.slow
def test_kernels_run_where_no_cache_can_be_written():
    program = """
import tempfile
def refuse(*_, **__):
    raise PermissionError
tempfile.TemporaryFile = refuse  # Numba's test of a folder.
import dolfinx_mcc as mcc
from dolfinx_mcc.search.local.chain_kernel import cheapest_path
step = mcc.solve_slip_subproblem([1, -1], [0, 0], bounds=(0, 1), radius=1, alpha=0)
print(*step, cheapest_path.stats.cache_path)
"""
    assert run("-c", program).split() == ["0.0", "1.0", "None"]


@pytest.mark.extended
def test_plain_kernels_stand_in_if_numbas_internals_change(tmp_path):
    program = """
import sys
sys.modules["dolfinx_mcc.backends.rows.registers"] = None
import numpy as np, scipy.sparse as sp
from dolfinx_mcc.backends import rows
from dolfinx_mcc.backends.factor import Factor
from dolfinx_mcc.bounds.semidefinite.kernels import pair_products
line = sp.diags_array([-1.0, 2.0, -0.7], offsets=[-1, 0, 1], shape=(40, 40))
matrix, rhs = sp.csr_array(sp.kronsum(line, line)), np.random.default_rng(0).random((1600, 16))
assert np.allclose(matrix @ Factor(matrix).solve(rhs), rhs)
point, step, out = *rhs[:4].astype("f").reshape(2, 2, 16), np.zeros((1, 2), "f")
pair_products(np.array([0]), np.array([1]), point, step, out)
assert np.allclose(out[0], [point[0] @ step[1] + point[1] @ step[0], step[0] @ step[1]])
print(rows.load.__module__)
"""
    assert run("-c", program, env={"NUMBA_CACHE_DIR": str(tmp_path)}).strip().endswith("plain")


def test_the_kernels_use_vector_registers():
    from dolfinx_mcc.backends import rows

    assert rows.load is rows.registers.load
