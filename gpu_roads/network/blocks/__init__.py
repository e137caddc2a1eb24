"""Forming a network of any size in square blocks.

`lattice` lays them out and cuts each one's share, and `stitching` joins the shares across their seams.
"""
