"""Algorithms that look for controls: local solvers, and branch and bound."""
