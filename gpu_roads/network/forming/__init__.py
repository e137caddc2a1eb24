"""From loose lines to a clean planar graph (Zhang 2006, chapter 5).

`pipeline` has the parameters and the order of the steps. Each other module is one kind of step.
"""
