"""One run of the density method, without its polish."""

from dolfinx_mcc.density.chain import Chain
from dolfinx_mcc.density.method import run
from dolfinx_mcc.density.plans import Planner
from dolfinx_mcc.density.rounding import thresholded
from dolfinx_mcc.equation.densities import ModelEvaluator
from dolfinx_mcc.runtime import Clock


def designed(model, plan=None):
    """The control at the end of a run, by default the first, and that control thresholded."""
    evaluator = ModelEvaluator(model)
    chain = Chain(model.admissible, evaluator.stiffening)
    planner = Planner(evaluator, chain, 0)
    plan = plan or planner.opening()[0]
    *_, last = run(evaluator, chain, plan, planner.opening_start(plan, None), Clock())
    (design,) = thresholded(model.admissible, chain, last.densities, (0.0,))
    return chain.interpolated(last.densities)[0], design
