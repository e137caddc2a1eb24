"""Measures of a network against a reference.

`scores` pools those by length and by segment with those of `routing` (APLS and TOPO) and of `pixels`.
"""
