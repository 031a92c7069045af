"""From a spectrum and a bundle to a posterior. docs/methods.md gives the equations."""
