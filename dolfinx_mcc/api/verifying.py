"""The independent check of a result."""

from pathlib import Path

import numpy as np

from dolfinx_mcc.api.problem import ControlProblem, discretisation_of
from dolfinx_mcc.api.result import Result, behind
from dolfinx_mcc.fem import arguments
from dolfinx_mcc.files.storage import PathLike
from dolfinx_mcc.verification.checks import Claim, Verification, check_claim, plain_problem


def verify(
    problem: ControlProblem,
    result: Result,
    *,
    samples: int = 50,
    seed: int = 0,
    certificate: PathLike | None = None,
) -> Verification:
    """Test a result with DOLFINx's plain assembly of the forms. Collective.

    It recomputes the state and the upper bound, checks that the control is admissible and that
    the gap bears out the status, and tries random and perturbed controls against the lower bound.
    That can refute a lower bound, but it cannot prove one. A certificate can: by default that which
    the result's own call has written is tied to the problem, and checked.
    """
    source = discretisation_of(problem)
    with source.team.guard():
        record, count = behind(result)[1], arguments.count("samples", samples)
        generator = np.random.default_rng(arguments.count("seed", seed))
        bounds = result.lower_bound, result.upper_bound
        path = record.certificate if certificate is None else Path(certificate)
        numbers = record.arrays.get("state", np.zeros(0))
        design = result.control, result.state
        integrals = numbers[len(numbers) - source.dofs.num_hidden :]
        mode = result.modes[0] if result.modes else None
        claim = Claim(*bounds, result.status, *design, record.target, path, integrals, mode)
        is_on_mesh = not path and source.distributed() is not None
        if path:
            source.refresh()
        with plain_problem(source, is_on_mesh=is_on_mesh) as plain:
            return check_claim(source, plain, claim, count, generator)
