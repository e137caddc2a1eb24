"""From what a user names to one raster that GDAL opens.

It takes files, folders and zips of bands, vendors' products, STAC items and arrays. `delivery` is the way in.
"""
