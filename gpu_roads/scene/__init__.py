"""Rasters as square metric pixels, bands by role and a valid mask."""
