"""Feed a two-dimensional run's estimates to one of Stone Soup's trackers.

pip install '.[stonesoup]'
wsmimo run --cpis 40 --rate 0.002 --out flight
python examples/stone_soup.py flight
"""

import sys

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import SimpleMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

from wsmimo.study.stonesoup import EstimateReader

predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(1.0)] * 2))
updater = KalmanUpdater(None)  # Each detection brings its own measurement model.
tracker = MultiTargetTracker(
    initiator=SimpleMeasurementInitiator(GaussianState(np.zeros(4), 30.0**2 * np.eye(4))),
    deleter=UpdateTimeStepsDeleter(5),
    detector=EstimateReader(sys.argv[1]),
    data_associator=GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), 6)),
    updater=updater,
)
*_, (_, tracks) = tracker
for track in tracks:
    x, vx, y, vy = track.state_vector.ravel()
    print(f"a track of {len(track)} CPIs ends at ({x:.2f}, {y:.2f}) m, at ({vx:.2f}, {vy:.2f}) m/s")
