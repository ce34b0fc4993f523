"""The penalized EM algorithm (the paper's Algorithm 1), and its starting values.

The fit has two stages. The search raises the penalty step by step to find the support, which is the
set of nonzero loadings. The finish then improves the parameters on that support, and never raises
the objective. The starting values follow section 2.6 and supplement C.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from slacc._utils import Floats
from slacc.model.data import CoarseObservations, Observations
from slacc.model.m_step import (
    PatternLoss,
    admm,
    descend,
    hard_threshold,
    truncated_lasso,
    update_all_but_patterns,
)
from slacc.model.posterior import (
    Parameters,
    Posterior,
    expect,
    in_variance_order,
    invert,
    posterior_of,
    unit_columns,
    with_positive_signs,
    with_unit_patterns,
)

METHODS = ("hosvd", "cp", "random")
_CP_SWEEPS = 25

# Iterations of the search: unpenalized, with a rising penalty, and at the full penalty.
_FREE = 3
_RISING = 4
_FULL = 8
_SEARCH_MOMENTUM = 0.6
# A model of few patterns is searched for a second time, starting with spares and dropping the
# weakest one by one. That escapes most local minima, which matter most in a small model.
_MOST_SPARES = 10
_NO_SPARES_FROM = 30
_COARSE_TOL = 1e-4  # a tighter fit needs exact products
_RIDGE = 1e-8  # two patterns may coincide
# inner iterations of an M-step
_SEARCH_STEPS = 2
_FINISH_STEPS = 3


@dataclass(frozen=True)
class Settings:
    """The solver's options, as `SLACC` documents them."""

    n_patterns: int
    penalty: float | None = None
    tau: float | None = None
    threshold: bool = True
    init: str | Floats = "hosvd"
    max_iter: int = 500
    tol: float = 3e-3
    random_state: int | None = None
    hold_patterns: bool = False  # the paper's SLACC-True: U stays at `init`


@dataclass(frozen=True)
class Solution:
    """The parameters that the solver found, and how it reached them."""

    parameters: Parameters
    log_likelihood: float
    objectives: Floats  # after each iteration
    converged: bool


def solve(
    data: Observations,
    settings: Settings,
    on_iteration: Callable[[], None] = lambda: None,
    resume: Solution | None = None,
) -> Solution:
    """Fit the model, and return it under Theorem 1's conventions.

    `resume` skips the search, and finishes an earlier solution again on these data.
    """
    solver = _Solver(data, settings, on_iteration)
    if resume is None:
        searches = (solver.search(spares) for spares in solver.spare_counts())
        state, objectives = min(searches, key=lambda search: search[0].objective)
    else:
        state = solver.evaluate(resume.parameters)
        objectives = list(resume.objectives)
    finish = solver.finish(state)
    while not state.converged and len(objectives) < settings.max_iter:
        state = next(finish)
        objectives.append(state.objective)
        on_iteration()
    final = state.posterior if solver.coarse is None else posterior_of(data, state.parameters)
    return Solution(
        parameters=in_variance_order(with_positive_signs(state.parameters)),
        log_likelihood=float((data.weights * final.log_likelihoods).sum()),
        objectives=np.array(objectives),
        converged=state.converged,
    )


def least_squares_scores(data: Observations, patterns: Floats, projections: Floats) -> Floats:
    """Compute the least-squares scores, (n, L), from the projections Y S."""
    return projections @ np.linalg.pinv(data.layout.gram(patterns), rcond=1e-10, hermitian=True)


@dataclass(frozen=True)
class _State:
    parameters: Parameters
    posterior: Posterior
    objective: float
    converged: bool = False


class _Solver:
    """The two stages of a fit to one data set."""

    def __init__(
        self, data: Observations, settings: Settings, on_iteration: Callable[[], None]
    ) -> None:
        self.data = data
        self.settings = settings
        self.on_iteration = on_iteration
        n = data.weights.sum()
        default_tau = 0.5 * np.sqrt(np.log(data.layout.n_regions * settings.n_patterns) / n)
        self.penalty = float(np.log(n) if settings.penalty is None else settings.penalty)
        self.tau = float(default_tau if settings.tau is None else settings.tau)
        large = data.working_type is np.float32 and settings.tol >= _COARSE_TOL
        self.coarse = CoarseObservations.of(data) if large else None
        self.as_written = self.penalty > 0 and not settings.threshold

    def spare_counts(self) -> list[int]:
        """Return the numbers of spare patterns with which searches are run."""
        settings = self.settings
        spares = min(
            _MOST_SPARES,
            _NO_SPARES_FROM - settings.n_patterns,
            self.data.layout.n_regions - 1 - settings.n_patterns,
            (settings.max_iter - _FREE - _RISING - _FULL - 1) // 2,
        )
        return [0, spares] if spares > 0 and isinstance(settings.init, str) else [0]

    def search(self, spares: int) -> tuple[_State, list[float]]:
        """Anneal the penalty and the threshold from zero. The objective may rise meanwhile."""
        state = self._start(spares)
        objectives = []
        last = None
        free = _FREE + spares
        rising = _RISING + spares
        length = 0 if self.settings.hold_patterns else free + rising + _FULL
        for iteration in range(1, min(length, self.settings.max_iter) + 1):
            strength = float(np.clip((iteration - free) / rising, 0, 1))
            level = strength * self.tau if self.penalty and self.settings.threshold else 0.0
            parameters, loss = self._maximize(state)
            patterns = admm(
                loss, parameters.patterns, strength * self.penalty, self.tau, _SEARCH_STEPS
            )
            del loss  # the largest array of a fit
            parameters = with_unit_patterns(parameters, hard_threshold(patterns, level))
            patterns = parameters.patterns
            if last is not None:
                ahead = hard_threshold(_extrapolate(patterns, last, _SEARCH_MOMENTUM), level)
                parameters = replace(parameters, patterns=unit_columns(ahead))
            last = patterns
            if iteration > free + _RISING + 2 and last.shape[1] > self.settings.n_patterns:
                kept = np.sort(np.argsort(self._worth(state))[1:])
                parameters = parameters.select(kept)
                last = last[:, kept]
            state = self.evaluate(parameters)
            objectives.append(state.objective)
            self.on_iteration()
        return state, objectives

    def finish(self, state: _State) -> Iterator[_State]:
        """Iterate with Nesterov's momentum, and take back any step that raises the objective."""
        last = state.parameters.patterns
        streak = 0
        while True:
            plain = self._step(state)
            momentum = 0 if self.settings.hold_patterns else streak / (streak + 2)
            trials = enumerate(map(self.evaluate, self._candidates(state, plain, last, momentum)))
            failures, new = next(
                (trial for trial in trials if trial[1].objective <= state.objective), (1, state)
            )
            last = plain.patterns
            streak = 0 if failures else streak + 1
            # Sampling error alone is worth half a nat per parameter, which sets the scale.
            enough = self.settings.tol * new.parameters.degrees_of_freedom
            state = replace(new, converged=state.objective - new.objective < enough)
            yield state

    def _candidates(
        self, state: _State, plain: Parameters, last: Floats, momentum: float
    ) -> Iterator[Parameters]:
        """Yield the possible steps, from the boldest to the safest."""
        if momentum:
            yield replace(plain, patterns=_extrapolate(plain.patterns, last, momentum))
        yield plain
        # With U left alone this is an ordinary EM step, which cannot do harm.
        yield update_all_but_patterns(self.data, state.parameters, state.posterior)

    def _start(self, spares: int) -> _State:
        data = self.data
        settings = self.settings
        if isinstance(settings.init, str):
            rng = np.random.default_rng(settings.random_state)
            patterns = _initial_patterns(data, settings.n_patterns + spares, settings.init, rng)
        else:
            patterns = unit_columns(settings.init)
        projections = (self.coarse or data).project_patterns(patterns)
        parameters = _initial_parameters(data, patterns, projections)
        return self._state(parameters, expect(data, parameters, projections))

    def _step(self, state: _State) -> Parameters:
        if self.settings.hold_patterns:
            return update_all_but_patterns(self.data, state.parameters, state.posterior)
        parameters, loss = self._maximize(state)
        if self.as_written:
            patterns = admm(loss, parameters.patterns, self.penalty, self.tau, _FINISH_STEPS)
        else:
            patterns = descend(loss, parameters.patterns, _FINISH_STEPS)
        return with_unit_patterns(parameters, patterns)

    def _maximize(self, state: _State) -> tuple[Parameters, PatternLoss]:
        """Apply the closed-form updates, and return the loss that remains to minimize in U."""
        posterior = state.posterior
        parameters = update_all_but_patterns(self.data, state.parameters, posterior)
        return parameters, PatternLoss.of(
            self._data_for(parameters),
            posterior.scores,
            posterior.covariances,
            parameters.noise_variances,
        )

    def _worth(self, state: _State) -> Floats:
        """Return how much the weighted squared error would grow without each pattern, (L,)."""
        gram = self.data.layout.gram(state.parameters.patterns)
        inflation = invert(gram + _RIDGE * np.eye(len(gram)))[0].diagonal()
        weights = self.data.weights / state.parameters.noise_variances[self.data.site]
        return weights @ state.posterior.scores**2 / inflation

    def evaluate(self, parameters: Parameters) -> _State:
        return self._state(parameters, posterior_of(self._data_for(parameters), parameters))

    def _data_for(self, parameters: Parameters) -> Observations:
        if self.coarse is not None and self.coarse.resolves(parameters.noise_variances.min()):
            return self.coarse
        return self.data

    def _state(self, parameters: Parameters, posterior: Posterior) -> _State:
        """Compute the objective: the negative log-likelihood plus half of equation 11's penalty."""
        patterns = parameters.patterns
        size = truncated_lasso(patterns, self.tau) if self.as_written else (patterns != 0).sum()
        likelihood = (self.data.weights * posterior.log_likelihoods).sum()
        objective = float(self.penalty / 2 * size - likelihood)
        return _State(parameters, posterior, objective)


def _initial_patterns(
    data: Observations, count: int, method: str, rng: np.random.Generator
) -> Floats:
    """Return the starting U, (V, count), with unit columns."""
    if method == "hosvd":
        return data.region_axes[:, :count]
    patterns = unit_columns(rng.standard_normal((data.layout.n_regions, count)))
    return _cp(data, patterns) if method == "cp" else patterns


def _initial_parameters(data: Observations, patterns: Floats, projections: Floats) -> Parameters:
    """Start the other parameters from least-squares scores. `projections` is Y S."""
    count = patterns.shape[1]
    scores = least_squares_scores(data, patterns, projections)
    exact = Posterior(
        scores=scores,
        covariances=np.zeros((data.n_sites, count, count)),
        squared_errors=data.squared_norms - (scores * projections).sum(axis=1),
        log_likelihoods=np.zeros(len(data)),
    )
    unweighted = Parameters(
        patterns,
        coef=np.zeros((data.design.shape[1], count)),
        latent_variances=np.ones((data.n_sites, count)),
        noise_variances=np.ones(data.n_sites),
    )
    return update_all_but_patterns(data, unweighted, exact)


def _cp(data: Observations, patterns: Floats) -> Floats:
    """Compute a symmetric CP decomposition, by alternating between scores and patterns."""
    no_uncertainty = np.zeros((data.n_sites, patterns.shape[1], patterns.shape[1]))
    for _ in range(_CP_SWEEPS):
        scores = least_squares_scores(data, patterns, data.project_patterns(patterns))
        loss = PatternLoss.of(data, scores, no_uncertainty, np.ones(data.n_sites))
        patterns = unit_columns(descend(loss, patterns, steps=3))
    return patterns


def _extrapolate(patterns: Floats, last: Floats, momentum: float) -> Floats:
    """Continue the latest move of U, within its support."""
    return unit_columns((patterns + momentum * (patterns - last)) * (patterns != 0))
