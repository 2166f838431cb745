"""The semidefinite bound, which needs no box of states.

A `lifting` writes a box's problem in `switches`, with their `products` or their `stresses`. `terms`
collects the `jumps` and the quadratic `conditions` that every design satisfies, and `proof` turns
any multipliers of those into a bound. Validity rests on these modules alone, and on `formulation`,
which takes each proof back to the whole model. `solver` looks for good multipliers with the method
of `low_rank`, or `interior_point` does on a small box. `triangles` chooses among the conditions,
and `shifts` repairs the multipliers for a proof.
"""
