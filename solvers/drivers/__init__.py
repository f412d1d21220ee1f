"""What runs a solve to its end: Krylov, direct, Newton and fixed-point methods."""
