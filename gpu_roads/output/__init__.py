"""What a run gives its user.

`RoadNetwork` in Python, a writer for each vector format behind `formats`, previews, stage rasters and the report.
"""
