"""Running a model on a tile.

`predict` runs our own models, through the `programs` of our kernels where it can. `preprocessing` normalises and
windows the input of anyone else's.
"""
