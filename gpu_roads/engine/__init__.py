"""One scene, from its settings to its network.

`run` fits the methods and plans the tiles, `tasks` and `blocks` are what workers do, and `delivery` writes the result.
"""
