"""The steps of the paper, and their published rivals."""
