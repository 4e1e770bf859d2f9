"""Plots, drawn with matplotlib. Each takes ``ax=`` and returns the axes that it drew on."""

from drmcvx.plots.cdf_curves import cdfs
from drmcvx.plots.density_curves import densities
from drmcvx.plots.intervals import quantile_intervals
from drmcvx.plots.linearization import linearization_path
from drmcvx.plots.power import power_curve
from drmcvx.plots.ratio_curves import log_ratios
from drmcvx.plots.roc_curve import roc
from drmcvx.plots.simulation import qq, rejection_rates

__all__ = [
    "cdfs",
    "densities",
    "linearization_path",
    "log_ratios",
    "power_curve",
    "qq",
    "quantile_intervals",
    "rejection_rates",
    "roc",
]
