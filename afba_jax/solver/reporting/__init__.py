"""What a solve tells its caller."""
