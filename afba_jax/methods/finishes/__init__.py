"""Methods that take over from a splitting for a moment, and hand back a point to test."""
