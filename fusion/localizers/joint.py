"""Joint maximum likelihood: the position and velocity that minimise the coherent cost."""

from wsmimo.fusion.detection.coherent import CoherentDetector
from wsmimo.fusion.localizers.interface import Localizer

LOCALIZER = Localizer(CoherentDetector)
