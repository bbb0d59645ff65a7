"""Ready penalties, losses and sets."""
