"""Many runs of one problem: which to make, which are done already, and how they compare."""
