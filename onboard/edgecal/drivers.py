"""To add an MCA, subclass `Driver` and name the class in the entry-point group `edgecal.drivers`."""

from edgecal._mca.interface import Driver, Fault, Line, Loss, Slice

__all__ = ["Driver", "Fault", "Line", "Loss", "Slice"]
