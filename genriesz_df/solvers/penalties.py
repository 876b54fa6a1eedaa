"""The penalty Σ λ_j |β_j|^q / q, and the minimiser of a quadratic model plus that penalty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.matrices import Array
from ..core.progress import pulse
from .linear import solve_definite

INNER_STEPS = 60


@dataclass(frozen=True)
class Penalty:
    """`strength` is λ for each column, and zero for an intercept."""

    strength: Array
    order: float = 2.0

    @property
    def is_quadratic(self) -> bool:
        return self.order == 2 or not self.strength.any()

    def value(self, beta: Array) -> float:
        return float(self.strength @ np.abs(beta) ** self.order) / self.order

    def curvature(self, beta: Array) -> Array:
        """The second derivative, which is infinite where the penalty pins a coefficient at zero."""
        if self.is_quadratic:
            return self.strength
        if self.order == 1:
            return np.where((beta == 0) & (self.strength > 0), np.inf, 0.0)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            curvature = self.strength * (self.order - 1) * np.abs(beta) ** (self.order - 2)
        return np.where(self.strength > 0, np.where(curvature > 1e14, np.inf, curvature), 0.0)

    def recession(self, direction: Array) -> float:
        """The penalty's slope far out along `direction`."""
        slope = float(self.strength @ np.abs(direction))
        return slope if self.order == 1 or slope == 0 else np.inf

    def violation(self, beta: Array, gradient: Array) -> float:
        """The largest breach of the optimality conditions."""
        if self.is_quadratic:
            return float(np.abs(gradient + self.strength * beta).max())
        return float(np.abs(beta - shrink(beta - gradient, self.strength, self.order)).max())

    def newton_step(self, beta: Array, gradient: Array, hessian: Array) -> Array:
        if self.is_quadratic:
            penalised = hessian + np.diag(self.strength) if self.strength.any() else hessian
            return -solve_definite(penalised, gradient + self.strength * beta)
        damped = hessian + 1e-11 * max(hessian.diagonal().max(), 1e-3) * np.eye(len(beta))
        minimiser = _lasso if self.order == 1 else _bridge
        return minimiser(self, beta, gradient, damped) - beta


def shrink(values: Array, strength: Array, order: float) -> Array:
    """The proximal map: the x with x + λ sign(x) |x|^(q−1) = value."""
    if order == 1:
        return np.sign(values) * np.maximum(np.abs(values) - strength, 0)
    moved = (strength > 0) & (values != 0)
    goal, log_strength = np.log(np.abs(values[moved])), np.log(strength[moved])
    # In log x the equation is convex, so Newton's method from above cannot overshoot.
    log_x = np.minimum(goal, (goal - log_strength) / (order - 1))
    for _ in range(INNER_STEPS):
        total = np.logaddexp(log_x, log_strength + (order - 1) * log_x)
        share = np.exp(log_x - total)
        log_x = log_x - (total - goal) / (share + (order - 1) * (1 - share))
        if np.all(total - goal < 1e-12):
            break
    shrunk = values.copy()
    shrunk[moved] = np.sign(values[moved]) * np.exp(log_x)
    return shrunk


def _lasso(penalty: Penalty, start: Array, gradient: Array, hessian: Array) -> Array:
    """An active-set method: solve exactly for given signs, and mend the signs until they hold."""
    beta, strength = start.copy(), penalty.strength
    signs = np.sign(beta)
    free = strength == 0
    for _ in range(INNER_STEPS + 10 * len(beta)):
        pulse()
        active = np.flatnonzero(free | (signs != 0))
        slope = gradient + hessian @ (beta - start)
        step = -solve_definite(hessian[np.ix_(active, active)], (slope + strength * signs)[active])
        shrinking = ~free[active] & (step * signs[active] < 0)
        reach = np.full(len(active), np.inf)
        reach[shrinking] = -beta[active][shrinking] / step[shrinking]
        length = min(1.0, reach.min(initial=np.inf))
        beta[active] += length * step
        crossed = active[reach <= length]
        beta[crossed] = signs[crossed] = 0
        if len(crossed):
            continue
        slope = gradient + hessian @ (beta - start)
        breach = np.where(free | (signs != 0), 0.0, np.abs(slope) - strength)
        if not breach.max() > 1e-13:
            break
        entering = breach > 0.5 * breach.max()
        signs[entering] = -np.sign(slope[entering])
    return beta


def _bridge(penalty: Penalty, start: Array, gradient: Array, hessian: Array) -> Array:
    """Newton's method in u = β + penalty′(β)/h, which is smooth where penalty″ is infinite."""
    scale = hessian.diagonal()
    strength = penalty.strength / scale

    def model(beta: Array) -> float:
        step = beta - start
        return float(step @ (gradient + 0.5 * hessian @ step)) + penalty.value(beta)

    beta = start
    u = beta + strength * np.sign(beta) * np.abs(beta) ** (penalty.order - 1)
    u = np.where(np.abs(beta) > 1e-100, u, np.clip(-gradient / scale, -strength, strength))
    beta = shrink(u, strength, penalty.order)
    for _ in range(INNER_STEPS):
        pulse()
        residual = gradient + hessian @ (beta - start) + scale * (u - beta)
        if np.abs(residual).max() < 1e-13:
            break
        follows = 1 / (1 + penalty.curvature(beta) / scale)  # dβ/du
        step = -np.linalg.solve(hessian * follows + np.diag(scale * (1 - follows)), residual)
        ceiling = model(beta) + 1e-15 * (1 + penalty.value(beta))
        for _ in range(INNER_STEPS):
            trial = shrink(u + step, strength, penalty.order)
            if model(trial) <= ceiling:
                break
            step = step / 2
        u, beta = u + step, trial
    return beta
