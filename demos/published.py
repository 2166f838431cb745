"""Figures from S. Leyffer and P. Manns, "McCormick envelopes in mixed-integer PDE-constrained
optimization". They fill the comparison columns of the demos, and enter none of our values.
"""  # noqa: D205

CELLS_1D = (8, 16, 32, 64, 128, 256, 512, 1024)
# SLIP, L-BFGS-B, then (McC) with the tightest bounds, with the first ones, and with alpha = 0.
BOUNDS_1D = (8.5551e-2, 8.3808e-2, 8.3679e-2, 6.8649e-2, 6.7701e-2)
C_QUAD = {"conservative": 56026.224, "tight": 1131.7347}
# For each number of cells, then for (McC).
SECONDS_1D = (8.2, 16.1, 31.7, 70.3, 165.2, 456.5, 1594.5, 10795.9, 21418)
# Without and with tightening.
COARSE_1D = {
    "no": (7.1532e-2, 7.0280e-2, 6.8681e-2, 6.8670e-2, 6.8665e-2, 6.8656e-2, 6.8649e-2, 6.8649e-2),
    "yes": (8.3730e-2, 8.3702e-2, 8.3681e-2, 8.3680e-2, 8.3679e-2, 8.3679e-2, 8.3679e-2, 8.3679e-2),
}
DIFFERENCES_1D = (
    5.1058e-5,
    2.2474e-5,
    2.2915e-6,
    5.7399e-7,
    1.4499e-7,
    3.8199e-8,
    1.1759e-8,
    3.4362e-8,
)

# SLIP, the NLP solver, then (McC) after tightening and before it.
BOUNDS_2D = (3.2340, 3.2337, 3.1347, 3.025491e-11)
# By squares per axis, or None for (McC): the value after 0, 7 and 8 rounds, and the seconds.
ROUNDS_2D = {
    3: (1.2734, 2.5795, 3.0002, 28),
    6: (4.8655e-2, 2.7020, 3.1314, 127),
    12: (6.5599e-4, 2.6967, 3.1311, 790),
    24: (2.7435e-6, 2.6923, 3.1301, 6489),
    48: (8.3494e-9, 2.6912, 3.1298, 95522),
    None: (3.025491e-11, 2.6999, 3.1347, 400783),
}
