"""The demo's town, the doctor's checks and the benchmark."""
