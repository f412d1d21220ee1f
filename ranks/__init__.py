"""Arrays and graphs that are spread over MPI ranks, and messages between the ranks that share some of them.

It knows neither meshes nor matrices, and has no public names.
"""
