"""Problems with eigenvalues. Designs come from the density method, and bounds from cuts.

`λ₁(w) ≥ t` means that `K(w) − t·M(w)` is semidefinite. So any vector `p` gives the *cut*
`pᵀ(K(w) − t·M(w))p ≥ 0`, which is a linear constraint on the control. The *rest* is the problem
without its eigenvalues.
"""
