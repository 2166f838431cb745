"""Designs and bounds from the user's forms, with the states distributed as the mesh is.

The control is the same on all ranks. An `equation` solves with one `solver` for each operator,
whose `cells` tell if it is definite. `functionals` give values and gradients, and `energies`
recognises those with a bound. One rank runs the `course` of the `sheet` and the density method, and
asks all for their part through the `evaluator`.
"""
