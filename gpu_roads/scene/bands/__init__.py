"""What a raster's bands hold.

It has their roles by name, wavelength or order, radar's polarisations and scales, Sentinel-2's offset, and the ways
in which a mask codes its roads.
"""
