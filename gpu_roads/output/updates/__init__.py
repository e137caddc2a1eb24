"""An updated map, as a table of ways, as changes to an OpenStreetMap file, and as a page for review."""
