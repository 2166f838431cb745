"""A lower bound for the equation itself, and for every measurable control.

Integrals that vanish for the exact state are added to the objective, each with a multiplier. At a
point the sum is a quadratic in the state and its gradient. Its least value there, over those and
over the control, is integrated. That is a bound for any multipliers, and is concave in them.

`problem.py` reads the forms, and `elliptic.py` or `energies.py` states the Lagrangian. `newton.py`
seeks good multipliers in finite elements, and only `proof.py` says what they prove.
"""
