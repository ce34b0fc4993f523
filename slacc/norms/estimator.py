"""The estimator `Norms` and its file, and `load`, which reads norms or a model."""

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass, fields
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from slacc._files import PathLike
from slacc.checking import checking, flag_all
from slacc.checks import kinds
from slacc.exceptions import InputError
from slacc.harmonizing.estimator import SLACC, estimator_of, training_scans
from slacc.inference import consensus
from slacc.kinds import COVARIANCE
from slacc.model import persistence
from slacc.model.inputs import Inputs, Sample
from slacc.model.options import ModelOptions
from slacc.model.splits import MOST_EVALUATED, at_most
from slacc.norms.moments import Moments
from slacc.norms.reference import Deviations, Reference
from slacc.norms.scores import Features, Scorer
from slacc.options import default_n_patterns
from slacc.study.regions import RegionSet, blank_regions
from slacc.study.study import Provenance


@dataclass(eq=False, repr=False)
class Norms(BaseEstimator):
    """Say what is unusual in single scans, against a reference of controls from any sites.

    This is a research tool, and gives no diagnosis. The method is this project's own. It follows
    the idea of normative modelling (Marquand et al. 2016), and docs/norms.md describes it.

    Parameters
    ----------
    formula : str, default=None
        The covariates that the means and the spreads follow, such as "bs(age, df=4) + sex". If
        None, they are all columns of `covariates`.
    measure : str, default="auto"
        The kind of value in `X`, as for `SLACC`. An edge that is NaN is missing.
    n_patterns : int, default=None
        The number of patterns in each fit of the search for stable patterns. With 0, none is
        scored. If None, it is 20, or half the number of regions if that is smaller.
    allow : str or list of str, default=None
        Stops to override, as for `SLACC`. This is not saved.

    Attributes
    ----------
    sites_ : dict of str to int
        The number of controls of each site whose scans can be scored.
    regions_ : DataFrame
        The `name`, `network` and position of each region, in the order of `X`.
    network_pairs_ : list of tuple of str
        The pairs of networks that are scored.
    patterns_ : ndarray of shape (n_regions, n_patterns)
        The stable patterns of the reference.

    Examples
    --------
    One region of the last scan has lost its signal.

    >>> import numpy as np
    >>> from slacc import Norms
    >>> rng = np.random.default_rng(0)
    >>> series = rng.normal(size=(61, 12, 200)) + rng.normal(size=(61, 1, 200))
    >>> series[60, 5] = rng.normal(size=200)
    >>> X = np.array([np.corrcoef(each) for each in series])
    >>> found = Norms(n_patterns=0).fit(X[:60]).deviations(X[60:])
    >>> np.flatnonzero(found.region_p_fwe[0] < 0.05).tolist()
    [5]
    """

    formula: str | None = None
    _: KW_ONLY
    measure: str = "auto"
    n_patterns: int | None = None
    allow: str | Sequence[str] | None = None

    def fit(
        self,
        X: ArrayLike,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        subjects: ArrayLike | None = None,
        networks: Sequence[str] | None = None,
    ) -> Self:
        """Learn the norms from the controls of one site or of many.

        Parameters
        ----------
        X : array-like of shape (n_scans, n_regions, n_regions) or (n_scans, n_edges)
            The controls. One scan of each participant is used at each site.
        sites, covariates, subjects : array-like, default=None
            Their sites, covariates and participants, as for `SLACC.fit`.
        networks : list of str, default=None
            The network of each region, or "" for none.

        Returns
        -------
        self : Norms
            The fitted norms.
        """
        with checking(self.allow) as checked:
            model = SLACC(1, formula=self.formula, measure=self.measure, missing="keep")
            options, inputs, _ = training_scans(model, X, sites, covariates, subjects)
            regions = blank_regions([str(number + 1) for number in range(inputs.layout.n_regions)])
            if networks is not None:
                if (count := len(networks)) != len(regions):
                    raise InputError(f"networks has {count} entries for {len(regions)} regions.")
                regions["network"] = [str(each) for each in networks]
            checked.settle()
            learn(self, _sample(inputs, subjects), options.measure, regions)
        return self

    def add_sites(
        self,
        X: ArrayLike,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        subjects: ArrayLike | None = None,
    ) -> "Norms":
        """Return new norms that also know these sites. The results of known sites do not change.

        Parameters
        ----------
        X : array-like of shape (n_scans, n_regions, n_regions) or (n_scans, n_edges)
            The new sites' controls: at least 8 of each, and better 15 or more.
        sites, covariates, subjects : array-like, default=None
            Their sites, covariates and participants, as for `SLACC.fit`.

        Returns
        -------
        norms : Norms
            A fitted copy.
        """
        with checking(self.allow):
            return extended(self, self._later(X, sites, covariates, subjects))

    def deviations(
        self,
        X: ArrayLike,
        *,
        sites: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        subjects: ArrayLike | None = None,
    ) -> Deviations:
        """Compare scans with the norms. A participant of the reference is refused.

        Parameters
        ----------
        X : array-like of shape (n_scans, n_regions, n_regions) or (n_scans, n_edges)
            Scans from the sites of `sites_`. Each result depends on its own scan alone.
        sites, covariates, subjects : array-like, default=None
            Their sites, covariates and participants, as for `SLACC.fit`.

        Returns
        -------
        found : Deviations
            The edges' z, and the scores and p-values of regions, networks, patterns and scans.
        """
        with checking(self.allow):
            scans = self._later(X, sites, covariates, subjects)
            return self.reference_.deviations(scans)

    def save(self, path: PathLike, origin: dict[str, Any] | None = None) -> None:
        """Write the norms to one file, which holds no participant's matrix. `slacc.load` reads it.

        Parameters
        ----------
        path : str or path-like
            The file to write, usually ending in ".npz". An existing file is replaced.
        origin : dict, default=None
            What the commands record of themselves.
        """
        check_is_fitted(self)
        reference = self.reference_
        header = {name: getattr(reference, name) for name in ("ranges", "sites", "members")} | {
            "params": self.get_params() | {"allow": None, "measure": self.measure_},
            "design": asdict(reference.design),
            "regions": self.regions_.to_dict("split"),
            "provenance": self.provenance_ and asdict(self.provenance_),
        }
        parts: dict[str, Any] = {"features": reference.features, **reference.scorer.moments}
        arrays = {f"{k}.{f.name}": getattr(v, f.name) for k, v in parts.items() for f in fields(v)}
        arrays |= {"norms.null": reference.null, "norms.covariance": reference.scorer.covariance}
        persistence.write_archive(path, persistence.NORMS, header, arrays, origin)

    @property
    def sites_(self) -> dict[str, int]:
        return dict(self.reference_.sites)

    @property
    def patterns_(self) -> np.ndarray:
        return self.reference_.features.patterns

    @property
    def network_pairs_(self) -> list[tuple[str, str]]:
        names = sorted(set(self.regions_["network"]) - {""})
        return [(names[a], names[b]) for a, b in self.reference_.features.pairs[0][1:]]

    def _later(self, X: ArrayLike, sites: Any, covariates: Any, subjects: Any) -> Sample:
        """Check the arguments of a method of fitted norms, and return the modelled values."""
        check_is_fitted(self)
        options = ModelOptions(measure=self.measure_, missing="keep")
        inputs = options.inputs(X, sites, covariates, subjects)
        inputs.check_size(len(self.regions_), len(self.reference_.features.typical))
        flag_all(kinds.of_inputs(inputs, self.measure_))
        return _sample(options.modelled(inputs), subjects)


def learn(
    norms: Norms,
    controls: Sample,
    measure: str,
    regions: pd.DataFrame,
    files: Provenance | None = None,
) -> Norms:
    """Fit these norms to a checked sample of modelled values."""
    count = default_n_patterns(len(regions)) if norms.n_patterns is None else norms.n_patterns
    inputs = controls.rows(at_most(controls, MOST_EVALUATED // 4, True, seed=0)).inputs()
    patterns: np.ndarray = np.empty((len(regions), 0))
    if count and consensus.can_resample(inputs):
        patterns = consensus.search(ModelOptions(count, missing="keep"), inputs, seed=0).patterns
    networks = pd.factorize(regions["network"].mask(regions["network"] == ""), sort=True)[0]
    is_z = measure in ("correlation", COVARIANCE)
    norms.reference_ = Reference.fit(controls, norms.formula, patterns, networks, is_z)
    norms.measure_, norms.regions_, norms.provenance_ = measure, regions, files
    return norms


def extended(norms: Norms, controls: Sample) -> Norms:
    """Return norms that also know the sites of a sample of modelled values."""
    norms = copy.copy(norms)
    norms.reference_ = norms.reference_.with_sites(controls)
    return norms


def load(path: PathLike) -> SLACC | Norms:
    """Read a saved model, or saved norms.

    Files from earlier releases can be read too, and give the same numbers as before. Reading a file
    never runs code from it.

    Parameters
    ----------
    path : str or path-like
        A file that `save`, the command line or the workflow wrote.

    Returns
    -------
    model : SLACC or Norms
        The fitted estimator.

    Raises
    ------
    ValueError
        If the file is damaged, is something else, or has the format of a newer release.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from slacc import SLACC, load
    >>> X = np.random.default_rng(0).normal(size=(40, 45))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     SLACC(2).fit(X, sites=["A", "B"] * 20).save(f"{folder}/model.npz")
    ...     model = load(f"{folder}/model.npz")
    >>> model.sites_.tolist()
    ['A', 'B']
    """
    return (
        read_norms(path) if persistence.holds_norms(path) else estimator_of(persistence.read(path))
    )


def read_norms(path: PathLike) -> Norms:
    """Read and check a file of norms."""
    return persistence.read_archive(path, persistence.NORMS, _rebuild)


def _rebuild(header: dict[str, Any], arrays: dict[str, Any], version: int) -> Norms:
    """Rebuild norms. Raise a ValueError or the like if their parts do not belong together."""
    build = partial(persistence.unflatten, arrays)
    features = build(Features, "features")
    usual = features.of(features.typical[None])
    scorer = build(Scorer, "norms", moments={name: build(Moments, name) for name in usual})
    scorer.score(usual, np.array([len(header["sites"]) - 1]), arrays["edges.center"][None])
    norms = Norms(**header["params"])
    stored = {name: header[name] for name in ("ranges", "sites", "members")}
    design = persistence.design_of(header)
    norms.reference_ = build(Reference, "norms", design=design, scorer=scorer, **stored)
    norms.measure_, norms.regions_ = norms.measure, pd.DataFrame(**header["regions"])
    files = header["provenance"]
    norms.provenance_ = files and Provenance(**files | {"regions": RegionSet(**files["regions"])})
    return norms


def _sample(inputs: Inputs, subjects: Any) -> Sample:
    """Label checked inputs. Without `subjects`, no scan is known to be of any participant."""
    named = None if subjects is None else inputs.subjects
    return Sample(inputs.edges, inputs.sites, inputs.covariates, subjects=named)
