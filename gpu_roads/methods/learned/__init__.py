"""The learned detector: a convolutional network whose probabilities are traced.

`method` ties together its `parameters`, the `calibration` of its thresholds, and the two folders. `roads.onnx` is the
shipped model.
"""
