"""The lowest layer: tree arithmetic, input conversion, and what functions and operators share."""
