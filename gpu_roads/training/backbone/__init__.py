"""Training with the backbone. `features` caches the frozen encoder's output, from which `fit` learns the head and
`distil` the small model. `adapt` then learns the adapters.
"""
