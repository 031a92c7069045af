"""Data only: the shipped detector descriptions and the bundles built from them."""
