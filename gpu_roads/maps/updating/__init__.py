"""Adding to an old map what a scene shows beyond it.

`old_map` holds the map in metres, `additions` joins new streets to it, `ranking` judges them, and `contradictions`
finds the old roads that are not there.
"""
