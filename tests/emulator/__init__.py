"""The real `.cu` sources on an emulated grid, behind stand-ins for CuPy."""
