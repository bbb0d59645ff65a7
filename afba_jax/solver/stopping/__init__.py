"""When a solve has ended, and how."""
