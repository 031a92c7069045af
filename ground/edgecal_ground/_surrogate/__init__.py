"""Surrogates of the detector response and their export to ONNX. Pure numerics: nothing here touches a file."""
