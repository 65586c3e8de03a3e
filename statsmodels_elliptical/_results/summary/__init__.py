"""The summary of a fit: what it says, and how it is set."""
