"""The penalized EM algorithm (the paper's Algorithm 1), and its starting values.

The fit has two stages. The search raises the penalty step by step to find the support, which is the
set of nonzero loadings. The finish then improves the parameters on that support, and never raises
the objective. The starting values follow section 2.6 and supplement C.

A large study is searched on a `Sketch` of its scans, so that most iterations do not read them.

References
----------
Zhang, Tuzhilina and Park (2026). arXiv:2601.09525.
De Lathauwer, De Moor and Vandewalle (2000). A multilinear singular value decomposition. SIAM
Journal on Matrix Analysis and Applications 21, 1253-1278.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from slacc._storage import row_blocks
from slacc._utils import Flags, Floats
from slacc.connectivity.edges import Layout
from slacc.model.data import Coarse, Observations, Products, Sketch
from slacc.model.m_step import (
    PatternLoss,
    admm,
    descend,
    hard_threshold,
    truncated_lasso,
    update_sites,
    update_slopes,
)
from slacc.model.options import ModelOptions
from slacc.model.posterior import (
    Parameters,
    Posterior,
    expect,
    in_standard_form,
    invert,
    least_squares,
    least_squares_scores,
    posterior,
    posterior_of,
    refilled,
    unit_columns,
    with_unit_patterns,
)
from slacc.model.regression import coefficients, with_correlation, with_site_means

_CP_SWEEPS = 25

# Iterations of the search: unpenalized, with a rising penalty, and at the full penalty.
_FREE = 3
_RISING = 4
_FULL = 8
_SEARCH_MOMENTUM = 0.6
# The lasso for uncentred data, as a share of the threshold. Among the mixtures of patterns that
# fit about equally well, it leads to a sparse one, so that the threshold costs less likelihood.
_LASSO = 0.18
# The search for a few patterns starts with spares, and drops the weakest one by one. That escapes
# most local minima, which matter most in a small model. With 20 patterns, 5 do as well as 10.
_MOST_SPARES = 10
_NO_SPARES_FROM = 30
_LEAST_MEAN = 0.01  # Data count as centred if their mean has less of the sum of squares than this.
_SKETCHED_STAGES = 4  # A sketch takes in the scores at the start, and after each part of a search.
_COARSE_TOL = 1e-4  # a tighter fit needs exact products
_RIDGE = 1e-8  # two patterns may coincide
# inner iterations of an M-step
_SEARCH_STEPS = 2
_FINISH_STEPS = 3


@dataclass(frozen=True)
class Solution:
    """The parameters that the solver found, and how it reached them."""

    parameters: Parameters
    log_likelihood: float
    objectives: Floats  # after each iteration
    converged: bool


def centered(data: Observations, center: bool, varying: Flags) -> Observations:
    """Impute missing edges and set the centre. A constant edge is always centred."""
    data = with_site_means(data)
    shares = 1 / data.participants.scans
    total = sum(shares[rows] @ block for rows, block in row_blocks(data.edges))
    return replace(data, center=np.asarray(total) / len(data.participants) * (center | ~varying))


def train(
    data: Observations, options: ModelOptions, on_iteration: Callable[[], None]
) -> tuple[Observations, Solution]:
    """Fit the model. Return the data with their final imputed values, and the solution."""
    data = with_correlation(data)
    solution = solve(data, options, on_iteration)
    if data.missing_edges is None and not data.participants.repeated:
        return data, solution
    if data.missing_edges is not None:
        data = refilled(data, solution.parameters)
        solution = solve(data, options, on_iteration, resume=solution)
        data = with_correlation(refilled(data, solution.parameters))
    fitted = solution.parameters
    if data.participants.repeated:
        # The weighted likelihood makes no comparison within participants, and this regression does.
        fitted = replace(fitted, coef=coefficients(data, least_squares(data, fitted.patterns)))
    _, likelihoods = posterior(data, fitted)
    likelihood = float(data.weights @ likelihoods)
    return data, replace(solution, parameters=fitted, log_likelihood=likelihood)


def solve(
    data: Observations,
    options: ModelOptions,
    on_iteration: Callable[[], None] = lambda: None,
    resume: Solution | None = None,
    hold_patterns: bool = False,
) -> Solution:
    """Fit the model, and return it under Theorem 1's conventions.

    `resume` skips the search, and finishes an earlier solution again on these data.
    `hold_patterns` keeps U at `init`, as the paper's SLACC-True does.
    """
    solver = _Solver(data, options, on_iteration, hold_patterns)
    if resume is None:
        searches = (solver.search(patterns) for patterns in solver.starts())
        state, objectives = min(searches, key=lambda search: search[0].objective)
    else:
        state = solver.evaluate(resume.parameters)
        objectives = list(resume.objectives)
    state = solver.finish(state, objectives)
    final = state.posterior if solver.coarse is None else posterior_of(data, state.parameters)
    return Solution(
        parameters=in_standard_form(state.parameters),
        log_likelihood=float((data.weights * final.log_likelihoods).sum()),
        objectives=np.array(objectives),
        converged=state.converged,
    )


@dataclass(frozen=True)
class _State:
    """The parameters after an iteration, with their E-step and their objective."""

    parameters: Parameters
    posterior: Posterior
    objective: float
    converged: bool = False


@dataclass
class _Solver:
    """The two stages of a fit to one data set."""

    data: Observations
    options: ModelOptions
    on_iteration: Callable[[], None]
    hold_patterns: bool
    sketch: Sketch | None = None  # It stands in for the scans during a search.

    def __post_init__(self) -> None:
        data, options = self.data, self.options
        n = data.weights.sum()
        default_tau = 0.5 * np.sqrt(np.log(data.layout.n_regions * options.n_patterns) / n)
        self.penalty = float(np.log(n) if options.penalty is None else options.penalty)
        self.tau = float(default_tau if options.tau is None else options.tau)
        large = data.working_type is np.float32 and options.tol >= _COARSE_TOL
        self.coarse = Coarse(data) if large else None
        self.as_written = self.penalty > 0 and not options.threshold

    @cached_property
    def mean(self) -> Floats | None:
        """The mean of the edges, (p,), or None if they are centred."""
        shares = self.data.weights / self.data.weights.sum()
        mean = (self.coarse or self.data).combine(shares[:, None])[0].astype(float)
        return mean if mean @ mean > _LEAST_MEAN * (shares @ self.data.squared_norms) else None

    def starts(self) -> list[Floats]:
        """Return the starting U of each search, with unit columns and with any spare patterns."""
        options = self.options
        layout = self.data.layout
        if not isinstance(options.init, str):
            return [unit_columns(np.array(options.init, dtype=float))]
        spares = min(
            _MOST_SPARES,
            (_NO_SPARES_FROM - options.n_patterns) // 2,
            layout.n_regions - 1 - options.n_patterns,
            (options.max_iter - _FREE - _RISING - _FULL - 1) // 2,
        )
        count = options.n_patterns + max(spares, 0)
        if options.init == "hosvd":
            mean_axes = [] if layout.diagonal else _mean_axes(layout, self.mean)
            return [axes[:, :count] for axes in (self.data.region_axes, *mean_axes)]
        seed: Any = options.random_state
        rng = np.random.default_rng(seed.randint(2**31) if hasattr(seed, "randint") else seed)
        patterns = unit_columns(rng.standard_normal((layout.n_regions, count)))
        return [_cp(self.data, patterns) if options.init == "cp" else patterns]

    def search(self, start: Floats) -> tuple[_State, list[float]]:
        """Anneal the penalty and the threshold from zero. The objective may rise meanwhile."""
        options = self.options
        objectives: list[float] = []
        if self.hold_patterns:
            return self._first_state(start), objectives
        spares = start.shape[1] - options.n_patterns
        free = _FREE + spares
        rising = _RISING + spares
        length = min(free + rising + _FULL, options.max_iter)
        largest_sketch = self.data.design.shape[1] + _SKETCHED_STAGES * start.shape[1]
        if self.coarse is not None and len(self.data) > 2 * largest_sketch:
            self.sketch = Sketch(self.coarse, start)
        state = self._first_state(start)
        last = None
        for iteration in range(1, length + 1):
            strength = float(np.clip((iteration - free) / rising, 0, 1))
            parameters, levels = self._sparse_step(state, strength)
            patterns = parameters.patterns
            if last is not None:
                ahead = hard_threshold(_extrapolate(patterns, last, _SEARCH_MOMENTUM), levels)
                parameters = replace(parameters, patterns=unit_columns(ahead))
            last = patterns
            if iteration > free + _RISING + 2 and last.shape[1] > options.n_patterns:
                kept = np.sort(np.argsort(self._worth(state))[1:])
                parameters = parameters.select(kept)
                last = last[:, kept]
            if self.sketch is not None and iteration in (_FREE, free + _RISING, length):
                self.sketch.span(self.sketch.source.project_patterns(parameters.patterns))
            state = self.evaluate(parameters)
            objectives.append(state.objective)
            self.on_iteration()
        if self.sketch is not None:
            parameters = self.finish(state, objectives).parameters
            self.sketch = None
            state = self.evaluate(parameters)
        return state, objectives

    def finish(self, state: _State, objectives: list[float]) -> _State:
        """Iterate with Nesterov's momentum, and take back any step that raises the objective.

        Each iteration's objective is appended to `objectives`.
        """
        last = state.parameters
        streak = 0
        while not state.converged and len(objectives) < self.options.max_iter:
            plain = self._step(state)
            momentum = 0 if self.hold_patterns else streak / (streak + 2)
            trials = enumerate(map(self.evaluate, self._candidates(state, plain, last, momentum)))
            failures, new = next(
                (trial for trial in trials if trial[1].objective <= state.objective), (1, state)
            )
            last = plain
            streak = 0 if failures else streak + 1
            # Sampling error alone is worth half a nat per parameter, which sets the scale.
            enough = self.options.tol * new.parameters.degrees_of_freedom
            state = replace(new, converged=state.objective - new.objective < enough)
            objectives.append(state.objective)
            self.on_iteration()
        return state

    def _candidates(
        self, state: _State, plain: Parameters, last: Parameters, momentum: float
    ) -> Iterator[Parameters]:
        """Yield the possible steps, from the boldest to the safest."""
        if momentum:
            # The scores' means must move with the patterns, or a tight prior would hold them back.
            yield replace(
                plain,
                patterns=_extrapolate(plain.patterns, last.patterns, momentum),
                coef=plain.coef + momentum * (plain.coef - last.coef),
            )
        yield plain
        # With U left alone this is an ordinary EM step, which cannot do harm.
        yield self._all_but_patterns(state)

    def _first_state(self, patterns: Floats) -> _State:
        """Start the other parameters from least-squares scores, and run the E-step."""
        data = self.data
        count = patterns.shape[1]
        projections = (self.sketch or self.coarse or data).project_patterns(patterns)
        scores = least_squares_scores(data.layout.gram(patterns), projections)
        exact = Posterior(
            scores=scores,
            covariances=np.zeros((data.n_sites, count, count)),
            squared_errors=data.squared_norms - (scores * projections).sum(axis=1),
            log_likelihoods=np.zeros(len(data)),
        )
        unweighted = update_slopes(data, scores, np.ones((data.n_sites, count)))
        return self.evaluate(update_sites(data, exact, patterns, unweighted), projections)

    def _sparse_step(self, state: _State, strength: float) -> tuple[Parameters, Floats]:
        """Take an M-step of the search. Also return the threshold of each pattern, (L,)."""
        parameters, loss = self._maximize(state)
        levels, lasso = strength * self._thresholds(loss.moments.diagonal())
        penalty = strength * self.penalty
        patterns = admm(loss, parameters.patterns, penalty, self.tau, _SEARCH_STEPS, lasso)
        return with_unit_patterns(parameters, hard_threshold(patterns, levels)), levels

    def _thresholds(self, curvatures: Floats) -> Floats:
        """Return each pattern's hard threshold, and the shrinkage of its lasso, as (2, L).

        Zeroing a loading u costs a log-likelihood of about u^2 / 2 times its pattern's curvature.
        In uncentred data, the patterns that carry the mean are far stronger than the others. Their
        threshold is lowered until a zero costs no more than in the median pattern, and the lasso
        acts where the paper's penalty is too weak to pay that.

        Centred data keep the threshold tau. A lower one would gather their brain-wide mode into
        one dense pattern, and the paper's correction estimates its variance poorly at small sites.
        """
        if not (self.penalty and self.options.threshold):
            return np.zeros((2, len(curvatures)))
        if self.mean is None:
            return np.outer([self.tau, 0], np.ones(len(curvatures)))
        price = max(self.penalty, self.tau**2 * float(np.median(curvatures)))
        levels = np.minimum(self.tau, np.sqrt(price / curvatures))
        unpaid = np.maximum(levels - np.sqrt(self.penalty / curvatures), 0)
        return np.stack([levels, _LASSO * unpaid])

    def _step(self, state: _State) -> Parameters:
        """Take one M-step without the threshold, and return the new parameters."""
        if self.hold_patterns:
            return self._all_but_patterns(state)
        parameters, loss = self._maximize(state)
        if self.as_written:
            patterns = admm(loss, parameters.patterns, self.penalty, self.tau, _FINISH_STEPS)
        else:
            patterns = descend(loss, parameters.patterns, _FINISH_STEPS)
        return with_unit_patterns(parameters, patterns)

    def _all_but_patterns(self, state: _State) -> Parameters:
        """Apply the closed-form updates, which are equations 7 to 9."""
        slopes = update_slopes(self.data, state.posterior.scores, state.parameters.latent_variances)
        return update_sites(self.data, state.posterior, state.parameters.patterns, slopes)

    def _maximize(self, state: _State) -> tuple[Parameters, PatternLoss]:
        """Apply the closed-form updates, and return the loss that remains to minimize in U."""
        found = state.posterior
        parameters = self._all_but_patterns(state)
        source, noise = self._source_for(parameters), parameters.noise_variances
        return parameters, PatternLoss.of(self.data, source, found.scores, found.covariances, noise)

    def _worth(self, state: _State) -> Floats:
        """Return how much the weighted squared error would grow without each pattern, (L,)."""
        gram = self.data.layout.gram(state.parameters.patterns)
        inflation = invert(gram + _RIDGE * np.eye(len(gram)))[0].diagonal()
        weights = self.data.weights / state.parameters.noise_variances[self.data.site]
        return weights @ state.posterior.scores**2 / inflation

    def evaluate(self, parameters: Parameters, projections: Floats | None = None) -> _State:
        """Run the E-step. The objective is the negative log-likelihood plus half the penalty."""
        patterns = parameters.patterns
        if projections is None:
            projections = self._source_for(parameters).project_patterns(patterns)
        found = expect(self.data, parameters, projections)
        size = truncated_lasso(patterns, self.tau) if self.as_written else (patterns != 0).sum()
        likelihood = (self.data.weights * found.log_likelihoods).sum()
        return _State(parameters, found, float(self.penalty / 2 * size - likelihood))

    def _source_for(self, parameters: Parameters) -> Products:
        """Choose the quickest form of the data that is precise enough for these parameters."""
        if self.coarse is not None and self.coarse.resolves(parameters.noise_variances.min()):
            return self.sketch or self.coarse
        return self.data


def _mean_axes(layout: Layout, mean: Floats | None) -> list[Floats]:
    """Return the mean matrix's eigenvectors, (V, V), as a further start, unless data are centred.

    Without a diagonal, the eigenvalues sum to zero. The HOSVD then spends patterns on those of the
    weaker sign, which stand for the missing diagonal, and the search does not recover from that.
    These axes are in order from the end of the stronger sign.
    """
    if mean is None:
        return []
    values, vectors = np.linalg.eigh(layout.matrices(mean))
    return [vectors[:, ::-1] if values[-1] > -values[0] else vectors]


def _cp(data: Observations, patterns: Floats) -> Floats:
    """Compute a symmetric CP decomposition, by alternating between scores and patterns."""
    no_uncertainty = np.zeros((data.n_sites, patterns.shape[1], patterns.shape[1]))
    for _ in range(_CP_SWEEPS):
        scores = least_squares_scores(data.layout.gram(patterns), data.project_patterns(patterns))
        loss = PatternLoss.of(data, data, scores, no_uncertainty, np.ones(data.n_sites))
        patterns = unit_columns(descend(loss, patterns, steps=3))
    return patterns


def _extrapolate(patterns: Floats, last: Floats, momentum: float) -> Floats:
    """Continue the latest move of U, within its support."""
    return unit_columns((patterns + momentum * (patterns - last)) * (patterns != 0))
