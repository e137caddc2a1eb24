"""Judging a network against a map, and finding what changed."""
