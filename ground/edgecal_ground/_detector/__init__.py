"""The detector description: what it holds, and how it is read."""
