"""Bounds for a compliance: the work of the load on a structure that the control stiffens.

`structure` recognises such a problem. `sheet` bounds it by the variable-thickness sheet, which
`interior_point` solves.
"""
