"""Bokeh figures of data and fits.

Every plot takes the options of `View` that apply to it. In a notebook a figure shows itself.
"""

from saemkit.plots._band import band
from saemkit.plots._doses import attainment, exposure_effects, regimens
from saemkit.plots._individuals import correlations, covariates, distributions, random_effects
from saemkit.plots._observations import data, individual_fits, observed_vs_predicted
from saemkit.plots._outcomes import outcomes
from saemkit.plots._output import save, show
from saemkit.plots._posterior import densities, traces
from saemkit.plots._progress import convergence, likelihood
from saemkit.plots._residuals import npde, residual_distribution, residual_scatter
from saemkit.plots._sensitivity import influence, profile
from saemkit.plots._studies import errors, performance
from saemkit.plots._style import View
from saemkit.plots._tables import cumulative, lines, scatter
from saemkit.plots._uncertainty import bootstrap, covariate_effects, forest, intervals
from saemkit.plots._vpc import vpc

__all__ = [
    "View",
    "attainment",
    "band",
    "bootstrap",
    "convergence",
    "correlations",
    "covariate_effects",
    "covariates",
    "cumulative",
    "data",
    "densities",
    "distributions",
    "errors",
    "exposure_effects",
    "forest",
    "individual_fits",
    "influence",
    "intervals",
    "likelihood",
    "lines",
    "npde",
    "observed_vs_predicted",
    "outcomes",
    "performance",
    "profile",
    "random_effects",
    "regimens",
    "residual_distribution",
    "residual_scatter",
    "save",
    "scatter",
    "show",
    "traces",
    "vpc",
]
