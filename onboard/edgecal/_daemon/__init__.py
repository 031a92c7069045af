"""Unattended recalibration. docs/daemon-state.md describes what it stores."""

DEFAULT_CRYSTAL = "main"
