"""Algorithms that prove bounds: on the states, on the controls and on the objective."""
