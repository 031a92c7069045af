"""The ground segment: transport, training and analyses. Needs the `ground` extra."""
