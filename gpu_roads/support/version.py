"""The package's version, which outputs and manifests record."""

__version__ = "0.3.0"
