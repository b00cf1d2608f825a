"""The sample on the scale that is clustered, and the problems that can be posed on it."""

from dataclasses import dataclass, replace

import numpy as np

from daskwfcm.data.quantile_data import Quantiles
from daskwfcm.fit.options import Options
from daskwfcm.kernel import screening
from daskwfcm.kernel.compressing import compress
from daskwfcm.kernel.fused import moments
from daskwfcm.method.compression import Compression
from daskwfcm.method.quadrature import Quadrature
from daskwfcm.method.weights import WeightRule
from daskwfcm.solver import tuning
from daskwfcm.solver.outliers import find_ordinary
from daskwfcm.solver.problem import Problem, variance_beyond_rounding
from daskwfcm.solver.sample import Sample, ThreadMap
from daskwfcm.solver.survey import Survey, SurveyPlan, representative_sample_weights


@dataclass(frozen=True)
class Setting:
    quantiles: Quantiles
    plan: SurveyPlan
    survey: Survey
    compression: Compression
    sample: Sample  # compressed
    constant: np.ndarray | bool = False  # (P, 2) what is left out although it varies a little

    @classmethod
    def of(
        cls,
        quantiles: Quantiles,
        plan: SurveyPlan,
        survey: Survey,
        robust: bool,
        thread_map: ThreadMap | None,
    ) -> "Setting":
        """With no compression. ``robust`` marks the gross outliers."""
        exact = survey.complete or not screening.is_float32(survey.values.dtype)
        values = survey.values.astype(np.float64, copy=False) if exact else survey.values
        sample_weights = representative_sample_weights(survey, plan)
        sample = Sample(values, sample_weights, np.ones(len(values), bool), thread_map)
        if robust:
            ordinary = find_ordinary(plan.quadrature, sample, quantiles.rounding.max())
            sample = replace(sample, ordinary=ordinary)
        return cls(quantiles, plan, survey, Compression.none(values.shape[1]), sample)

    @property
    def quadrature(self) -> Quadrature:
        return self.plan.quadrature

    @property
    def float32_products(self) -> bool:
        largest = float(np.nanmax(np.abs(self.survey.values[..., [0, -1]].astype(float))))
        return not self.survey.complete and largest < tuning.LARGEST_FOR_FLOAT32

    def compressed(self, compression: Compression) -> "Setting":
        """This setting, which must have no compression yet, with one."""
        values = compress(compression, self.sample.values, self.float32_products)
        # On a compressed scale, skew alone moves the mean.
        constant = self.constant & ~compression.compressed[:, None]
        sample = replace(self.sample, values=values)
        return replace(self, compression=compression, sample=sample, constant=constant)

    def problem(self, options: Options, n_clusters: int, m: float, weighting: str) -> Problem:
        """The problem with no noise cluster. The last three arguments overrule ``options``."""
        sample, rounding = self.sample, self.quantiles.rounding[:, None]
        overall = self.survey.moments
        # The survey's moments are of the raw values, and a complete sample's lose fewer digits.
        if self.survey.complete or self.compression.compressed.any():
            overall = moments(self.quadrature, sample.values, sample.sample_weights)
        ordinary = overall if sample.ordinary.all() else sample.ordinary_moments(self.quadrature)
        variance = variance_beyond_rounding(ordinary, rounding)
        # A component in which only outliers differ still counts.
        variance = np.where(variance > 0, variance, variance_beyond_rounding(overall, rounding))
        variance = np.where(self.constant, 0.0, variance)
        scale = np.sqrt(variance.sum(axis=1)) if options.standardize else np.zeros(len(variance))
        return Problem(
            self.quadrature,
            n_clusters,
            m,
            WeightRule(weighting, options.constraint, options.theta, options.max_weight),
            ordinary.means()[0],
            variance,
            np.where(scale > 0, scale, 1.0),
            partial=self.plan.partial and screening.MISSING in self.survey.faults,
            float32_products=self.float32_products,
        )
