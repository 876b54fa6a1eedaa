"""Figures for print. Each function returns one matplotlib `Axes`, and changes no global setting."""

from .balance import plot_balance
from .estimates import plot_estimates
from .sensitivity import plot_sensitivity
from .weights import plot_weights

__all__ = ["plot_balance", "plot_estimates", "plot_sensitivity", "plot_weights"]
