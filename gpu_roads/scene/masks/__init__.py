"""Road masks and probability rasters from other models.

`detection` finds out which of their values, colours or bands is road.
"""
