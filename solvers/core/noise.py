"""Random numbers tied to positions, so that they do not depend on the numbering or on the ranks."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def noise(points: NDArray[np.float64], seed: ArrayLike = 0) -> NDArray[np.float64]:
    """A number uniform in [0, 1) for each row of ``points``, broadcast against ``seed``.

    Coordinates are rounded to about 1e-6, so scale them to a domain of unit size.
    """
    state = np.atleast_1d(seed).astype(np.uint64)
    for coordinate in np.floor(points.T * 2**20 + 1 / np.pi).astype(np.int64):
        # The mixing function of SplitMix64
        state = state + coordinate.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ state >> 30) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ state >> 27) * np.uint64(0x94D049BB133111EB)
        state ^= state >> 31
    return (state >> 11) / 2.0**53
