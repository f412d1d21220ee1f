"""From the elements that a file holds to one checked mesh of simplices, on one process."""
