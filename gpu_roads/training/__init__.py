"""Making the learned detector's model. It needs the extra `train`.

`data` turns scenes into crops, `augment` varies them, `models` has the network and its files, and `fit` learns.
"""
