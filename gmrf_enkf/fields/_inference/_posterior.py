"""A field given observations of any kind."""

import functools
from dataclasses import replace

import scipy.sparse as sp

from gmrf_enkf._arrays import sum_keeping_zeros
from gmrf_enkf.fields._field import Field
from gmrf_enkf.fields._inference._conflicts import Shifts, warn_of_conflicts
from gmrf_enkf.fields._inference._covariates import with_orthogonal_covariates
from gmrf_enkf.fields._inference._informed import Informed
from gmrf_enkf.fields._inference._laplace import Laplace
from gmrf_enkf.fields._rebased import Rebased, inner_of
from gmrf_enkf.observations._data import LinearData, Placed, stacked


class Inference:
    """It works on `inner`, the prior in the field's own basis with any covariates made orthogonal."""

    def __init__(self, prior: Field, parts: list[Placed]) -> None:
        self._prior = prior
        self._parts = parts = [part for part in parts if len(part.data)]
        self.inner, self._basis = inner_of(prior)
        if self.inner is not prior:
            parts = _through(parts, self._basis.matrix)
        if better := with_orthogonal_covariates(self.inner, parts):
            self.inner, change = better
            self._basis = self._basis.then(change)
            parts = _through(parts, change.matrix)
        self._seen = parts
        self.informed: Informed | Laplace
        if any(counts for _, counts in parts):
            self.informed = Laplace(self.inner, parts)
        else:
            self.informed = Informed(self.inner, stacked([data for data, _ in parts], len(self.inner)).likelihood())

    def log_evidence(self) -> float:
        return self.informed.log_joint() + self._prior.logdet() / 2

    def posterior(self) -> Field:
        prior = self._prior
        found = self.informed.posterior()
        data = stacked(self.as_gaussian, len(self.inner))
        own = replace(data, H=stacked([part.data for part in self._parts], len(prior)).H)
        warn_of_conflicts(prior, Shifts(self.inner, found, data.likelihood(), self._seen, own))
        if self.inner is prior:
            return found
        precision = sum_keeping_zeros(prior.precision, own.likelihood().information())
        return Rebased(found, self._basis, prior.domain, precision, prior.frame)

    @functools.cached_property
    def as_gaussian(self) -> list[LinearData]:
        """The observations of `inner`, with counts replaced by the Gaussian values that have their effect."""
        return self.informed.as_gaussian() if isinstance(self.informed, Laplace) else [data for data, _ in self._seen]


def _through(parts: list[Placed], T: sp.csr_array) -> list[Placed]:
    return [Placed(replace(data, H=sp.csr_array(data.H @ T).sorted_indices()), counts) for data, counts in parts]
