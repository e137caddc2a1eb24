"""The training loop.

`run` handles checkpoints, `batches` and `loader` supply it, and `hard_examples` steers them. The `optimiser` lowers
the `loss`.
"""
