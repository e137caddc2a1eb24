"""Road maps, whoever made them.

`reading` is the one reader. `tags` and `classes` know the attributes, `topology` joins the ends, and `names` pairs
files. `conversion` makes a network of a map. `comparison` puts two maps in one frame, `matching` and `stretches` find
where they agree, and `alignment` and `changes` tell how they differ.
"""
