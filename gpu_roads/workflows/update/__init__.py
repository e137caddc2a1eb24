"""Bringing an old map up to date. `run` is the way in, `extractions` finds roads, and `trials` picks a detector."""
