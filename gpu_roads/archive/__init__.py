"""Running an archive of scenes.

`finding` lists them, the `manifest` records what is done, `scheduling` hands them to workers, and `merge` joins them.
"""
