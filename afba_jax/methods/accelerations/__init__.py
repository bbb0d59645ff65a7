"""Methods that wrap a step to make it converge sooner."""
