"""The χ² statistic of an error under a covariance that may be singular."""

import numpy as np

_NULL_VARIANCE = 1e-10
_NULL_ERROR = 1e-4


def statistic(error: np.ndarray, cov: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """eᵀ P⁺ e and the rank of P, for error (..., n) and cov (..., n, n).

    It is infinite where the error leaves the space that P allows. `size` is the magnitude of the quantities
    themselves, against which rounding is judged.
    """
    error, rest = error.copy(), cov.copy()
    total, rank = np.zeros(error.shape[:-1]), np.zeros(error.shape[:-1])
    with np.errstate(all="ignore"):
        for i in range(error.shape[-1]):
            pivot, rounding = rest[..., i, i], 1e-9 * size[..., i]
            null = pivot <= _NULL_VARIANCE * cov[..., i, i] + rounding**2 * 1e-6
            outside = np.abs(error[..., i]) > _NULL_ERROR * np.sqrt(np.abs(cov[..., i, i])) + rounding
            total += np.where(null, np.where(outside, np.inf, 0 * error[..., i]), error[..., i] ** 2 / pivot)
            rank += ~null
            gain = np.where(null[..., None], 0, rest[..., i + 1 :, i] / pivot[..., None])
            error[..., i + 1 :] -= gain * error[..., i, None]
            rest[..., i + 1 :, i + 1 :] -= gain[..., :, None] * rest[..., None, i, i + 1 :]
    return total, rank
