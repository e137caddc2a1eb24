"""Running an archive: finding its scenes, the manifest, scheduling and merging."""
