"""Public collections of LPs and QPs, beside other solvers."""
