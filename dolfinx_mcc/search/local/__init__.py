"""Local solvers, which improve a design and prove nothing."""
