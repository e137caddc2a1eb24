"""From road probabilities to centrelines.

`centrelines` is shared by the learned detector and by `vectorize`, which traces any other model's mask.
"""
