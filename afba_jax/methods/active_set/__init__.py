"""An exact method for small quadratic programs, whose batches run side by side."""
