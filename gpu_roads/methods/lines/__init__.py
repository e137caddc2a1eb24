"""The methods on Steger's lines: `ridge` (Hasegawa), and `intermap` and `tum` with their context (Hoheisel 2003)."""
