"""Finite elements: from forms and meshes to the algebraic model, and back to Functions."""
