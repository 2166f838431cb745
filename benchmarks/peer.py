"""pyMOTO as its users would run it: a density filter, a projection, SIMP and MMA.

It has its own finite elements. Each run takes 30 steps at each of five sharpnesses, and further
runs try other filter radii until the time is up.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
import pymoto as pym
import scipy.sparse as sp

_SHARPNESS, _STEPS, _RADII = (1, 2, 4, 8, 16), 30, (1.0, 1.5, 0.7, 2.0, 1.25, 3.0)
# MMA's first steps are tiny unless the objective and the limits are about this large.
_SIZE = 100.0

# From the stiffness of each cell to the objective, and then to each limit `g ≤ 0`.
type Physics = Callable[[pym.VoxelDomain, pym.Signal], list[pym.Signal]]


@dataclass(frozen=True)
class Layout:
    """A problem on a grid of unit squares or cubes, with a limit on the fraction of solid."""

    columns: int
    rows: int
    fraction: float
    void: float
    physics: Physics
    is_printed: bool = False
    layers: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its picture."""
        return (self.layers, self.rows, self.columns)[0 if self.layers else 1 :]


def pictures(layout: Layout, radius: float, seconds: float) -> Iterator[tuple[float, np.ndarray]]:
    """The densities after every tenth step, with the top row first, and the seconds until then."""
    spent = 0.0
    for factor in _RADII:
        steps = _run(layout, radius * factor)
        for done in count(1):
            start = time.perf_counter()
            densities = next(steps, None)
            spent += time.perf_counter() - start
            if spent > seconds:
                return
            if densities is None:
                break
            if done % 10 == 0:
                yield spent, np.flip(densities.reshape(layout.shape), axis=-2).copy()


def _run(layout: Layout, radius: float) -> Iterator[np.ndarray]:
    domain = pym.VoxelDomain(layout.columns, layout.rows, layout.layers)
    # A little noise lets it leave a symmetric saddle point, as our start does.
    noise = np.random.default_rng(0).uniform(0.98, 1.02, domain.nel)
    variables, sharpness = pym.Signal("x", layout.fraction * noise), pym.Signal("b", 1.0)
    with pym.Network() as network:
        smooth = pym.DensityFilter(domain, radius=radius)(variables)
        step = "0.5 + tanh(inp1*(inp0 - 0.5))/(2*tanh(inp1/2))"
        densities = pym.MathExpression(step)(smooth, sharpness)
        if layout.is_printed:
            densities = pym.OverhangFilter(domain, direction=(0, 1, 0))(densities)
        stiffness = pym.MathExpression(f"{layout.void} + {1 - layout.void}*inp0^3")(densities)
        objective, *limits = layout.physics(domain, stiffness)
        volume = pym.EinSum("i->")(densities)
        limits.append(pym.MathExpression(f"inp0/{layout.fraction * domain.nel} - 1")(volume))
        responses = [pym.Scaling(scaling=_SIZE)(objective)]
        responses += [pym.MathExpression(f"{_SIZE}*inp0")(limit) for limit in limits]
    for sharpness.state in map(float, _SHARPNESS):
        network.response()
        optimiser = pym.MMA(
            variables, responses, network, move=0.2 / sharpness.state**0.5, verbosity=0
        )
        for _ in range(_STEPS):
            optimiser.x = optimiser.step()[0]
            yield densities.state


def _dofs(domain: pym.VoxelDomain, x: object, y: object, *axes: int) -> np.ndarray:
    return np.add.outer(2 * domain.nodes[x, y].ravel(), axes).ravel()


def _displacement(
    domain: pym.VoxelDomain, stiffness: pym.Signal, held: list, load: np.ndarray, **options: object
) -> pym.Signal:
    assembly = pym.AssembleStiffness(domain, bc=np.concatenate(held), plane="stress", **options)
    return pym.LinSolve()(assembly(stiffness), load)


def _unit(domain: pym.VoxelDomain, dofs: np.ndarray, values: object = 1.0) -> np.ndarray:
    vector = np.zeros(2 * domain.nnodes)
    vector[dofs] = values
    return vector


def beam(domain: pym.VoxelDomain, stiffness: pym.Signal) -> list[pym.Signal]:
    """Half of the MBB beam."""
    held = [_dofs(domain, 0, slice(None), 0), _dofs(domain, -1, 0, 1)]
    load = _unit(domain, _dofs(domain, 0, -1, 1))
    return [pym.EinSum("i,i->")(_displacement(domain, stiffness, held, load), load)]


def cantilever(domain: pym.VoxelDomain, stiffness: pym.Signal) -> list[pym.Signal]:
    """With a unit force on the middle quarter of its tip."""
    heights = np.arange(3 * domain.nely // 8, 5 * domain.nely // 8 + 1)
    load = _unit(domain, _dofs(domain, -1, heights, 1), _spread(len(heights) - 1))
    held = [_dofs(domain, 0, slice(None), 0, 1)]
    return [pym.EinSum("i,i->")(_displacement(domain, stiffness, held, load), load)]


def bridge(domain: pym.VoxelDomain, stiffness: pym.Signal) -> list[pym.Signal]:
    """A p-norm of the compliances under three loads."""
    held = [_dofs(domain, 0, 0, 0, 1), _dofs(domain, -1, 0, 1)]
    places = (_dofs(domain, k * domain.nelx // 4, 0, 1) for k in (1, 2, 3))
    loads = np.column_stack([_unit(domain, place) for place in places])
    works = pym.EinSum("ij,ij->j")(_displacement(domain, stiffness, held, loads), loads)
    return [pym.PNorm(p=32)(works)]


def inverter(domain: pym.VoxelDomain, stiffness: pym.Signal) -> list[pym.Signal]:
    """The motion of its outlet."""
    held = [_dofs(domain, slice(None), -1, 1), _dofs(domain, 0, slice(2), 0, 1)]
    inlet, outlet = (_unit(domain, _dofs(domain, end, -1, 0)) for end in (0, -1))
    springs = sp.diags(0.1 * (inlet + outlet), format="csr")
    motion = _displacement(domain, stiffness, held, inlet, add_constant=springs)
    return [pym.EinSum("i,i->")(motion, outlet)]


def flexure(domain: pym.VoxelDomain, stiffness: pym.Signal) -> list[pym.Signal]:
    """Minus the energy of a move to the side, and the limit on that of a move upwards."""
    bottom, top = (_dofs(domain, slice(None), end, 0, 1) for end in (0, -1))
    given = np.vstack([np.zeros((len(bottom), 2)), np.tile(np.eye(2), (len(top) // 2, 1))])
    matrix = pym.AssembleStiffness(domain, e_modulus=100.0, plane="strain")(stiffness)
    no_loads = np.zeros((2 * domain.nnodes - len(given), 2))
    system = pym.SystemOfEquations(prescribed=np.append(bottom, top))
    energies = pym.EinSum("ij,ij->j")(*system(matrix, no_loads, given))
    return [pym.MathExpression("-inp0")(energies[0]), pym.MathExpression("inp0 - 1")(energies[1])]


def _least_eigenvalue(
    domain: pym.VoxelDomain, stiffness: pym.Signal, held: np.ndarray, lump: np.ndarray
) -> pym.Signal:
    """A smooth least of three. Below a density of 0.1 the mass fades, as Du and Olhoff's does."""
    density = pym.MathExpression("inp0^(7/3)/(inp0^2 + 1e-6)")(stiffness)
    mass = pym.AssembleMass(domain, bc=held, ndof=2, add_constant=sp.diags(lump, format="csr"))(
        density
    )
    matrix = pym.AssembleStiffness(domain, bc=held, plane="stress")(stiffness)
    values, _ = pym.EigenSolve(hermitian=True, nmodes=3)(matrix, mass)
    return pym.MathExpression("1/inp0")(pym.PNorm(p=16)(pym.MathExpression("1/inp0")(values)))


def ringing(domain: pym.VoxelDomain, stiffness: pym.Signal) -> list[pym.Signal]:
    """Minus the first eigenvalue of a clamped beam with a mass."""
    held = np.append(*(_dofs(domain, end, slice(None), 0, 1) for end in (0, -1)))
    lump = _unit(domain, _dofs(domain, domain.nelx // 2, 0, 0, 1), 0.1 * domain.nel)
    return [pym.MathExpression("-inp0")(_least_eigenvalue(domain, stiffness, held, lump))]


def tuned(limit: float, domain: pym.VoxelDomain, stiffness: pym.Signal) -> list[pym.Signal]:
    """A cantilever's compliance, and a limit on its first eigenvalue."""
    held, load = (
        _dofs(domain, 0, slice(None), 0, 1),
        _unit(domain, _dofs(domain, -1, domain.nely // 2, 1)),
    )
    lump = _unit(domain, _dofs(domain, 3 * domain.nelx // 4, -1, 0, 1), 0.2 * domain.nel)
    work = pym.EinSum("i,i->")(_displacement(domain, stiffness, [held], load), load)
    return [
        work,
        pym.MathExpression(f"1 - inp0/{limit}")(_least_eigenvalue(domain, stiffness, held, lump)),
    ]


def _multigrid(domain: pym.VoxelDomain) -> pym.LinSolve:
    levels = [pym.solvers.GeometricMultigrid(domain)]
    while (coarse := levels[-1].sub_domain).nel > 2000 and not np.any(coarse.size % 2):
        levels.append(pym.solvers.GeometricMultigrid(coarse))
        levels[-2].inner_level = levels[-1]
    return pym.LinSolve(hermitian=True, solver=pym.solvers.CG(preconditioner=levels[0], tol=1e-5))


def _compliance(domain: pym.VoxelDomain, matrix: pym.Signal, load: np.ndarray) -> list[pym.Signal]:
    return [pym.EinSum("i,i->")(_multigrid(domain)(matrix, load), load)]


def _spread(cells: int) -> np.ndarray:
    """The nodes' shares of an even load on a row of cells."""
    return np.convolve(np.ones(cells), [0.5, 0.5]) / cells


def padded_beam(domain: pym.VoxelDomain, stiffness: pym.Signal) -> list[pym.Signal]:
    """Half of the MBB beam, with its two forces spread over a tenth of its height."""
    pad, held = domain.nely // 10, [_dofs(domain, 0, slice(None), 0), _dofs(domain, -1, 0, 1)]
    load = _unit(domain, _dofs(domain, slice(-pad - 1, None), 0, 1), _spread(pad))
    load -= _unit(domain, _dofs(domain, slice(pad + 1), -1, 1), _spread(pad))
    load[held[1]] = 0
    assembly = pym.AssembleStiffness(domain, bc=np.concatenate(held), plane="stress")
    return _compliance(domain, assembly(stiffness), load)


def heat_sink(domain: pym.VoxelDomain, stiffness: pym.Signal) -> list[pym.Signal]:
    """An evenly heated plate that is cooled on the middle quarter of its left side."""
    cooled = domain.nodes[0, 3 * domain.nely // 8 : 5 * domain.nely // 8 + 1].ravel()
    load = np.outer(_spread(domain.nely), _spread(domain.nelx)).ravel()
    load[cooled] = 0
    return _compliance(domain, pym.AssemblePoisson(domain, bc=cooled)(stiffness), load)


def block(domain: pym.VoxelDomain, stiffness: pym.Signal) -> list[pym.Signal]:
    """A cantilever in 3D, with a force on a square in the middle of its tip."""
    held, side = np.add.outer(3 * domain.nodes[0].ravel(), np.arange(3)), domain.nely // 4
    middle, load = slice(3 * side // 2, 5 * side // 2 + 1), np.zeros(3 * domain.nnodes)
    load[3 * domain.nodes[-1, middle, middle] + 2] = np.outer(_spread(side), _spread(side))
    return _compliance(domain, pym.AssembleStiffness(domain, bc=held.ravel())(stiffness), load)


def seconds_per_iteration(cells: tuple[int, ...], count: int = 4) -> float:
    """Of a cantilever on a grid, with pyMOTO's conjugate gradients and geometric multigrid."""
    width = (domain := pym.VoxelDomain(*cells)).dim
    held = np.add.outer(width * domain.nodes[0].ravel(), np.arange(width)).ravel()
    load, variables = np.zeros(width * domain.nnodes), pym.Signal("x", np.full(domain.nel, 0.3))
    load[width * domain.nodes[-1].ravel() + width - 1] = 1
    with pym.Network() as network:
        densities = pym.DensityFilter(domain, radius=2)(variables)
        stiffness = pym.MathExpression("1e-6 + inp0^3")(densities)
        matrix = pym.AssembleStiffness(domain, bc=held)(stiffness)
        objective = pym.Scaling(scaling=_SIZE)(*_compliance(domain, matrix, load))
        volume = pym.EinSum("i->")(densities)
        limit = pym.MathExpression(f"{_SIZE}*(inp0/{0.3 * domain.nel} - 1)")(volume)
    optimiser, times = pym.MMA(variables, [objective, limit], network, verbosity=0), []
    for _ in range(1 + count):
        times.append(time.perf_counter())
        optimiser.x = optimiser.step()[0]
    return (time.perf_counter() - times[1]) / count
