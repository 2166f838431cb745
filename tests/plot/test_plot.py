import matplotlib.pyplot as plt
import numpy as np
import pytest
import pyvista

import dolfinx_mcc as mcc
from tests.general_cases import general_case
from tests.launch import started
from tests.plain import flat
from tests.simple import Simple

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
    pyvista.close_all()


def is_a_picture(path):
    return len(np.unique(plt.imread(path)[::4, ::4, :3].reshape(-1, 3), axis=0)) > 20


@pytest.mark.parametrize("kind", ["exact", "coarse"])
def test_the_1d_envelope_shows_the_bounds_before_and_after(kind, tmp_path):
    relaxation = mcc.Relaxation(Simple(degree=2).problem(), kind, state_bounds=(-3, 3))
    relaxation.tighten()
    ax = mcc.plot.envelope(relaxation, tmp_path / "envelope.png")
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    assert lines["bounds before tightening"][:, 1].min() == pytest.approx(-3)
    assert lines["upper bound"][:, 1].max() == pytest.approx(
        relaxation.state_bounds[1].x.array.max()
    )
    assert np.all(np.diff(lines["state"][:, 0]) > -1e-12)
    assert is_a_picture(tmp_path / "envelope.png")


def test_the_1d_control_and_the_history_show_the_result():
    result, ax = mcc.solve(Simple().problem()), plt.subplots()[1]
    assert mcc.plot.control(result, ax=ax) is ax
    assert set(ax.lines[0].get_ydata().round(12)) == set(result.control.x.array)
    upper, lower = mcc.plot.history(result).lines
    assert (lower.get_ydata()[-1], upper.get_ydata()[-1]) == (
        result.lower_bound,
        result.upper_bound,
    )


@pytest.mark.parametrize(
    ("cell", "degree", "kind"),
    [("triangle", 2, None), ("quadrilateral", 1, "coarse"), ("tetrahedron", 1, None)],
)
def test_scenes_are_rendered_off_screen(cell, degree, kind, tmp_path):
    problem = Simple(cell, 4, degree=degree).problem()
    source = mcc.Relaxation(problem, kind) if kind else mcc.solve(problem)
    plotter = mcc.plot.envelope(source, tmp_path / "envelope.png")
    lower, upper = source.state_bounds
    widths = [mesh["width"].max() for mesh in plotter.meshes if "width" in mesh.point_data]
    assert max(widths) == pytest.approx((upper.x.array - lower.x.array).max(), rel=1e-2)
    assert isinstance(mcc.plot.control(source, tmp_path / "control.png"), pyvista.Plotter)
    assert is_a_picture(tmp_path / "envelope.png") and is_a_picture(tmp_path / "control.png")


def test_paraview_files_hold_the_functions(tmp_path):
    result = mcc.solve(Simple("triangle", 4).problem())
    mcc.plot.to_paraview(result, tmp_path / "result.pvd")
    grid = pyvista.read(next(tmp_path.glob("*.vtu")))
    assert np.sort(grid.cell_data["w"]) == pytest.approx(np.sort(result.control.x.array))
    assert grid["u"].max() == pytest.approx(result.state.x.array.max())
    assert np.all(grid["u_lower"] <= grid["u_upper"])
    with pytest.raises(ValueError, match=r"must end in \.pvd"):
        mcc.plot.to_paraview(result, tmp_path / "result.vtk")


@pytest.mark.parametrize(
    ("seed", "panels"), [(6, 3), (8, 3), (3, 1)], ids=["mixed", "list", "two fields"]
)
def test_each_component_gets_a_panel_and_an_array(seed, panels, tmp_path):
    result = mcc.solve(general_case(seed).problem, node_limit=1)
    plotter = mcc.plot.envelope(result, tmp_path / "state.png")
    assert len(plotter.renderers) == panels * (2 if result.state_bounds else 1)
    shown = [actor.mapper.scalar_range[1] for actor in map(first_actor, plotter.renderers)]
    assert max(shown[:panels]) == pytest.approx(flat(result.state).max())
    assert len(mcc.plot.control(result).renderers) == np.prod(result.control.ufl_shape)
    mcc.plot.to_paraview(result, tmp_path / "result.pvd")
    grid = pyvista.read(next(tmp_path.glob("*.vtu")))
    states = [name for name in grid.point_data if name[0] == "u" and "er" not in name]
    assert max(grid[name].max() for name in states) == pytest.approx(flat(result.state).max())


def first_actor(renderer):
    return next(iter(renderer.actors.values()))


@pytest.mark.extended
def test_time_steps_are_lines_and_numbers_are_bars(tmp_path):
    result = mcc.solve(general_case(37).problem, node_limit=1)
    lines = {line.get_label(): line.get_ydata() for line in mcc.plot.envelope(result).lines}
    assert [*lines] == ["u_0", "u_1", "u_2"]
    assert lines["u_2"].min() == pytest.approx(result.state[2].x.array.min())
    heights = [bar.get_height() for bar in mcc.plot.control(result).patches]
    assert heights == result.control.x.array.tolist()
    mcc.plot.to_paraview(result, tmp_path / "result.pvd")
    assert pyvista.read(next(tmp_path.glob("*.vtu"))).cell_data["w"][-1] == pytest.approx(heights)


def test_a_design_has_one_colour_for_each_level_and_a_relaxed_control_a_scale():
    problem = Simple("triangle", 4).problem(bounds=None, levels=[0, 0.1, 1])
    table = first_actor(mcc.plot.control(mcc.solve(problem)).renderer).mapper.lookup_table
    assert table.n_values == 3 and [*table.annotations.values()] == ["0", "0.1", "1"]
    relaxed = first_actor(mcc.plot.control(mcc.Relaxation(problem)).renderer)
    assert relaxed.mapper.lookup_table.n_values > 100


def test_a_wide_map_fills_its_picture_and_prints_nothing(tmp_path):
    program = f"""
from mpi4py import MPI
from dolfinx import mesh
import dolfinx_mcc as mcc
from tests.simple import Simple
domain = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (4, 1)], (4, 4))
mcc.plot.control(mcc.solve(Simple(domain=domain).problem()), {str(tmp_path / "map.png")!r})
"""
    with started("-c", program, env={"DISPLAY": ""}) as process:
        assert process.communicate(timeout=120) == ("", "")
    assert np.mean(plt.imread(tmp_path / "map.png")[..., :3].min(axis=2) < 0.98) > 0.5


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron"])
def test_the_summary_shows_design_state_and_bracket(cell, tmp_path):
    result = mcc.solve(Simple(cell, 4).problem())
    design, state, bracket = mcc.plot.summary(result, tmp_path / "summary.png").axes[:3]
    assert design.get_title() == "Design w" and state.get_title().startswith("State")
    assert [line.get_ydata()[-1] for line in bracket.lines] == [
        result.upper_bound,
        result.lower_bound,
    ]
    if cell == "quadrilateral":
        assert state.collections[0].get_array().max() == pytest.approx(result.state.x.array.max())
        assert set(design.collections[0].get_array() - 1) == set(result.control.x.array)
    assert is_a_picture(tmp_path / "summary.png")


@pytest.mark.extended
@pytest.mark.parametrize("seed", [3, 6, 8, 37])
def test_a_summary_is_drawn_for_several_states_and_components(seed, tmp_path):
    mcc.plot.summary(mcc.solve(general_case(seed).problem, node_limit=1), tmp_path / "summary.png")
    assert is_a_picture(tmp_path / "summary.png")
