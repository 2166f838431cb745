"""A design with a smooth outline: the level set that draws it, its surface, and its analysis."""
