"""One reader for each kind of mesh file. ``files`` chooses among them."""
