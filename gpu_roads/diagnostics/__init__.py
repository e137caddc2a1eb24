"""The commands that check the product itself.

`demo` runs on a drawn `town`, `doctor` runs the `checks` of every kernel, and `benchmark` times this machine.
"""
