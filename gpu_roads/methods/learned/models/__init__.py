"""ONNX files as models.

A `ModelSpec` describes one, and `architectures` has those that `train` makes. `loading` opens and checks any file,
and `layers` reads the weights that our own kernels need.
"""
