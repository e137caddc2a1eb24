"""Vector files, previews, stage rasters and reports."""
