"""Running a plan on Dask.

`node` picks the device and starts the `workers`, `flow` is the task graph, and `work_folder` lets a killed run resume.
"""
