"""Which ground counts.

It has the valid area as polygons, the ground that `--mask` excludes, and the clear pixels that set the statistics.
"""
