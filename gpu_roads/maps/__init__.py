"""Road maps, whoever made them.

`reading` is the one reader, and `tags` knows their attributes. `comparison` puts two maps in one frame, `matching` and
`stretches` find where they agree, and `alignment` and `changes` tell how they differ.
"""
