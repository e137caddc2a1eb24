"""The network in PyTorch, and its way to and from ONNX.

It also has the pretrained encoder, teachers for distillation, and quantisation to 8 bits.
"""
