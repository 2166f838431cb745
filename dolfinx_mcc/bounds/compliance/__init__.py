"""Bounds for a compliance: the work of the load on a structure that the control stiffens.

`structure` recognises such a problem, and `responses` one that limits or compares compliances.
`superposition` turns energies of either sign into compliances, with `complementary`.
`sheet` bounds it by the variable-thickness sheet, which `interior_point` solves.
"""
