"""Checking, timing and training on a GPU node that is offline. `docs/gpu.md` has the commands.

`kit` runs where there is a package index. `check`, `train`, `install` and `report` run on the node before anything is
installed, and so use only the standard library. `steps`, `kernels` and `layers` run on what they install.
"""
