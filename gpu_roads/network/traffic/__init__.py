"""What a router needs beyond lines: road classes, speeds, and crossings on two levels.

`rules` is the way in. `strokes` and `shape` describe the roads, and `classes` and `overpasses` decide.
"""
