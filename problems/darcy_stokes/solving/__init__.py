"""From the system to its solution: the solvers, the stopping rule, Newton's method and the time steps."""
