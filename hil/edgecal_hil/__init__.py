"""Virtual MCAs and the hardware-in-the-loop rig."""
