"""Rasters as square metric pixels, bands by role and a valid mask.

`opening` makes a `Scene`, `grid` lays a working resolution over it, and `sample` draws what methods are fitted on.
`georef` places it on the Earth, and `overlay` places a user's vectors on it. The folders each hold one subject.
"""
