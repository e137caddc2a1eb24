"""Reading windows of a working grid.

`reader` has the cache of chunks, `resample` decodes one, and `collars` finds the untagged fill around a scene.
"""
