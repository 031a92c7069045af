"""Multichannel analysers (MCAs) on serial lines."""
