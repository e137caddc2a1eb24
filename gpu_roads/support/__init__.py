"""Helpers that know nothing of roads.

They handle the locations of inputs, servers, text and vector files, staged writes, coordinate systems and timing.
"""
