"""Running methods over tiles, workers and archives."""
