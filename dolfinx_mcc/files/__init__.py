"""The file format of results, bounds and checkpoints. `docs/files.md` specifies it."""
