import pytest


@pytest.fixture(autouse=True)
def every_problem_is_large(change):
    """With `node_limit=1`, a call then ends before the model takes over."""
    change(distributed_from=(0, 0), few_controls=0, opening_runs=1, idle_restarts=0)
