"""A mixture of Student's t that learns a posterior's shape from weighted points."""

from dataclasses import dataclass

import numpy as np
from scipy import special

_DEGREES = 7
# A wide part keeps the weights bounded where the others have missed a tail.
_WIDE_SHARE = 0.08
_WIDE_FACTOR = 2
_MOST_PARTS = 5
_POINTS_PER_NUMBER = 15
_ROUNDS = 12
_QUICK_ROUNDS = 3


def effective_size(log_weights: np.ndarray) -> float:
    return float(1 / (special.softmax(log_weights) ** 2).sum())


def flattened(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Weights to the highest of a ladder of powers that leaves `least` effective points."""
    for power in 0.7 ** np.arange(60):
        if effective_size(power * log_weights) >= least:
            break
    return special.softmax(power * log_weights)


@dataclass(frozen=True)
class Mixture:
    shares: np.ndarray  # (part,)
    centres: np.ndarray  # (part, variable)
    roots: np.ndarray  # (part, variable, variable); the last part is the whole, widened

    @classmethod
    def around(cls, centre: np.ndarray, root: np.ndarray) -> "Mixture":
        return cls(np.ones(1), centre[None], root[None])._with_wide_part(centre, root)

    @classmethod
    def of_clusters(cls, points: np.ndarray) -> "Mixture":
        """From equally weighted points, each given wholly to one part. It is far quicker than `refitted`.

        The parts start as slices across the variable that is least like a Gaussian.
        """
        count, size = points.shape
        whole = np.atleast_2d(np.cov(points.T)) + 1e-24 * np.eye(size)
        whole += 1e-10 * np.diag(np.diag(whole))
        scores = (points - points.mean(axis=0)) / np.sqrt(np.diag(whole))
        cubes = scores * scores * scores
        odd = scores[:, (cubes.mean(axis=0) ** 2 + ((cubes * scores).mean(axis=0) - 3) ** 2 / 4).argmax()]
        slices = int(np.clip(count // (size * size + 100), 1, _MOST_PARTS - 1))
        low, high = np.quantile(odd, [0.02, 0.98])
        nearest = np.digitize(odd, np.linspace(low, high, slices + 1)[1:-1])
        for done in range(_QUICK_ROUNDS):
            members = [own for own in (points[nearest == k] for k in range(slices)) if len(own)]
            centres = np.array([own.mean(axis=0) for own in members])
            # A small part, or one of copies, borrows its shape from the whole.
            covs = [
                ((own - centre).T @ (own - centre) + size * whole / 4) / (len(own) + size / 4)
                for own, centre in zip(members, centres, strict=True)
            ]
            parts = cls(np.array(list(map(len, members))) / count, centres, np.linalg.cholesky(covs))
            nearest = parts._log_parts(points).argmax(axis=0) if done < _QUICK_ROUNDS - 1 else nearest
        return parts._with_wide_part(points.mean(axis=0), np.linalg.cholesky(whole))

    def _with_wide_part(self, centre: np.ndarray, root: np.ndarray) -> "Mixture":
        return Mixture(
            np.append(self.shares * (1 - _WIDE_SHARE), _WIDE_SHARE),
            np.vstack([self.centres, centre]),
            np.concatenate([self.roots, _WIDE_FACTOR * root[None]]),
        )

    @property
    def centre(self) -> np.ndarray:
        return self.centres[-1]

    @property
    def root(self) -> np.ndarray:
        return self.roots[-1] / _WIDE_FACTOR

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        parts = rng.choice(len(self.shares), count, p=self.shares)
        standard = rng.standard_normal((count, self.centres.shape[1], 1))
        standard /= np.sqrt(rng.chisquare(_DEGREES, (count, 1, 1)) / _DEGREES)
        return self.centres[parts] + (self.roots[parts] @ standard)[..., 0]

    def _log_parts(self, points: np.ndarray) -> np.ndarray:
        white = (points - self.centres[:, None]) @ np.linalg.inv(self.roots).mT
        squares = np.einsum("kni,kni->kn", white, white)
        heights = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        return heights[:, None] - (_DEGREES + points.shape[1]) / 2 * np.log1p(squares / _DEGREES)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        size, parts = points.shape[1], self._log_parts(points)
        constant = special.gammaln((_DEGREES + size) / 2) - special.gammaln(_DEGREES / 2)
        constant -= size / 2 * np.log(_DEGREES * np.pi)
        return constant + parts.max(axis=0) + np.log(np.exp(parts - parts.max(axis=0)).sum(axis=0))

    def recentred(self, points: np.ndarray, weights: np.ndarray) -> "Mixture":
        """The same shape moved to the weighted mean, less the share of that move which may be noise."""
        move = weights @ points - self.centre
        noise = len(move) * (weights**2).sum() / (np.linalg.solve(self.root, move) ** 2).sum()
        return Mixture(self.shares, self.centres + max(1 - noise, 0) * move, self.roots)

    def refitted(self, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> "Mixture":
        """By expectation-maximisation, with as many parts as the effective points can support."""
        size, effective = points.shape[1], 1 / (weights**2).sum()

        def moments(mass: np.ndarray, fallback: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Few points say little, so the fallback keeps the weight of one point a variable."""
            centre = mass @ points / mass.sum()
            cov = (mass / mass.sum() * (points - centre).T) @ (points - centre)
            trust = 1 / (1 + size / (effective * mass.sum()))
            return centre, np.linalg.cholesky(trust * cov + (1 - trust) * fallback @ fallback.T)

        centre, root = moments(weights, self.root)
        count = int(np.clip(effective / (_POINTS_PER_NUMBER * size * (size + 3) / 2), 1, _MOST_PARTS))
        seeds = points[rng.choice(len(points), count, replace=False, p=weights)]
        parts = Mixture(np.full(count, 1 / count), seeds, np.tile(root, (count, 1, 1)))
        for _ in range(_ROUNDS if count > 1 else 1):
            masses = special.softmax(parts._log_parts(points), axis=0) * weights + 1e-300
            centres, roots = map(np.array, zip(*(moments(mass, root) for mass in masses), strict=True))
            parts = Mixture(masses.sum(axis=1) / masses.sum(), centres, roots)
        return parts._with_wide_part(centre, root)
