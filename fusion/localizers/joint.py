"""Joint maximum likelihood: the position and velocity that minimise the coherent cost."""

from wsmimo.fusion.detection.detector import Detector
from wsmimo.fusion.localizers.interface import Localizer

LOCALIZER = Localizer(Detector)
