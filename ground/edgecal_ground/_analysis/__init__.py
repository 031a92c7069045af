"""The analyses of Breitenmoser et al. (2023). Each returns a JSON document; docs/analyses.md has the keys."""
