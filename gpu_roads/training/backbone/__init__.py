"""Training with the backbone. `features` caches the frozen encoder's output, from which `fit` learns the head.
`adapt` then learns the adapters, and `distil` the small model.
"""
