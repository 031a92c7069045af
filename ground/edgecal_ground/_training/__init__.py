"""From deposit records to a bundle."""
