"""The driver, the stopping rule and the adjoints."""
