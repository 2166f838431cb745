"""Solving the state equation for one control."""
