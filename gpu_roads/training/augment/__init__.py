"""Augmentation of crops, for the sensors and regions that the data lacks.

It has photometric distortion, occlusion, simulated sensors, and synthetic roads and look-alikes, with their `drawing`.
"""
