"""Total resolution and energy calibration, from measured full-energy peaks."""
