"""What every solver is written with: errors, reports, options, the base class and the compiler's cache."""
