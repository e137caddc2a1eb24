"""Helpers that know nothing of roads: text and vector files, staged writes, coordinate systems and timing."""
