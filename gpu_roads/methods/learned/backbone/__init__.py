"""The accurate detector: a small head on an adapted foundation model, averaged with the shipped network.

`encoder` loads DINOv2, `head` is what we train on it, and `ensemble` runs both on a tile. They need PyTorch.
"""
