"""Linear, LP, MILP and QP solvers. No other layer names one."""
