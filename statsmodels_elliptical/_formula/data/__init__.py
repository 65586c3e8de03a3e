"""From the frame that a user brings to clean columns and responses."""
