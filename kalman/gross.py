"""Gross errors: with a small chance, a report comes from its family's far wider `gross_log_density`."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from kalman.engine.graph import Expr, symbol
from kalman.families import Wrapped

# These keep a logarithm and a variance finite where a chance or a weight is zero.
_LEAST_CHANCE = 1e-200
_LEAST_WEIGHT = 1e-12


@dataclass(frozen=True)
class WithGrossErrors(Wrapped):
    """p(y) = (1 − chance) sound(y) + chance gross(y)."""

    chance: Expr

    def arguments(self) -> tuple[Expr, ...]:
        return *self.sound.arguments(), self.chance

    def _mixed(self, sound: Expr, eta: Expr, y: Expr) -> tuple[Expr, Expr]:
        """From the log density of a sound y: that of the mixture, and the chance w that y is sound."""
        sound = sound + ca.log1p(-self.chance)
        gross = self.sound.gross_log_density(eta, y) + ca.log(self.chance + _LEAST_CHANCE)
        odds = ca.exp(-ca.fabs(sound - gross))
        return ca.fmax(sound, gross) + ca.log1p(odds), ca.if_else(sound > gross, 1, odds) / (1 + odds)

    def log_density(self, eta: Expr, y: Expr) -> Expr:
        return self._mixed(self.sound.log_density(eta, y), eta, y)[0]

    def gross_chance(self, eta: Expr, y: Expr) -> Expr:
        return 1 - self._mixed(self.sound.log_density(eta, y), eta, y)[1]

    def slopes(self, eta: Expr, y: Expr) -> tuple[Expr, Expr]:
        """The exact score. The true curvature can be negative, so the sound one stands in, times w."""
        w, free = 1 - self.gross_chance(eta, y), symbol(1)
        pull = ca.substitute(
            ca.gradient(ca.SX(self.sound.gross_log_density(free, y)), free), free, ca.SX(eta)
        )
        score, curvature = self.sound.slopes(eta, y)
        return w * score + (1 - w) * pull, (w + _LEAST_WEIGHT) * curvature

    def assimilate(self, a: Expr, s: Expr, y: Expr) -> tuple[Expr, Expr, Expr]:
        """The sound update of mean and variance, each times w: r becomes (s + r) / w − s."""
        sound, e, r = self.sound.assimilate(a, s, y)
        log_density, w = self._mixed(sound, a, y)
        return log_density, e, r + (s + r) * (1 - w) / (w + _LEAST_WEIGHT)

    def draw(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        *own, chance = arguments
        sound, gross = self.sound.draw(rng, *own), self.sound.draw_gross(rng, *own)
        return np.where(rng.random(sound.shape) < chance, gross, sound)
