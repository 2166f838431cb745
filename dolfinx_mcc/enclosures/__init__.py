"""Boxes that are proved to hold the states, and the controls worth searching."""
