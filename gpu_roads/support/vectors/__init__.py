"""Reading a user's points, lines and polygons.

`reading` takes any source, and gives `features`. `packed` unpacks it, `geodata` takes Python's objects, and the others
each read a family of formats.
"""
