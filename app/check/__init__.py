"""``--check``: a case on its mesh, in words and in a picture, before anything is solved."""
