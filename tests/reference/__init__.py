"""The papers' algorithms in plain NumPy, with no thought of speed."""
