"""Road networks as arrays.

`Lines` are what a detector finds, a `Graph` is a network under construction, and `Roads` is a finished one with the
`Ground` that it saw. The folders hold the steps from the first to the last.
"""
