"""Position alone, for targets with no steady Doppler: it minimises the incoherent cost."""

from wsmimo.fusion.detection.detector import IncoherentDetector
from wsmimo.fusion.localizers.interface import Localizer

LOCALIZER = Localizer(IncoherentDetector, gives_velocity=False)
