"""What a statistician would use: a mixed model, refitted on all earlier tasks. It shares no code with the library.

A task is a pair (design, targets), whose design has a first column of ones.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax

Task = tuple[np.ndarray, np.ndarray]

FIRST_SCORED = 3  # tasks are needed before there is anything to fit
# Which entries of the random effects' Cholesky factor are free.
STRUCTURES = {
    "intercept": lambda size: np.diag(np.arange(size) == 0),
    "slopes": lambda size: np.eye(size, dtype=bool),
    "correlated slopes": lambda size: np.tri(size, dtype=bool),
}
_REFIT = 1.1  # variances are refitted once the tasks have grown by this factor: after each of the first ten
_RIDGE = 1e-6  # on standardised features; it only settles columns that are collinear or not yet seen
_NODES = np.linspace(-5, 5, 61)  # for integrals over a standard normal intercept
_LOG_MASSES = np.log(softmax(-(_NODES**2) / 2))


class Fit(NamedTuple):
    fixed: np.ndarray
    factor: np.ndarray  # of the random effects' covariance over the noise's
    noise: float


def _grams(tasks: list[Task]) -> np.ndarray:
    return np.array([np.column_stack(task).T @ np.column_stack(task) for task in tasks])


def _whitened(grams: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, float]:
    """Each task's [X y]ᵀV⁻¹[X y], and the sum of log det V."""
    factor = factor[:, factor.any(axis=0)]
    half = factor.T @ grams[:, :-1]
    core = np.eye(factor.shape[1]) + half[..., :-1] @ factor
    return grams - half.mT @ np.linalg.solve(core, half), np.linalg.slogdet(core)[1].sum()


def _least_squares(total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    inverse = np.linalg.inv(total[:-1, :-1] + _RIDGE * np.eye(len(total) - 1))
    return inverse @ total[:-1, -1], inverse


def fit(tasks: list[Task], structure: str) -> Fit:
    """By restricted maximum likelihood, with the fixed effects and the noise profiled out."""
    grams = _grams(tasks)
    free = STRUCTURES[structure](size := grams.shape[1] - 1)
    degrees = grams[:, 0, 0].sum() - np.linalg.matrix_rank(grams.sum(axis=0)[:-1, :-1])

    def evaluate(entries: np.ndarray) -> tuple[float, np.ndarray, Fit]:
        factor = np.zeros((size, size))
        factor[free] = entries
        whitened, log_det = _whitened(grams, factor)
        fixed, inverse = _least_squares(total := whitened.sum(axis=0))
        noise = (total[-1, -1] - fixed @ total[:-1, -1]) / degrees
        information, pulls = whitened[:, :-1, :-1], whitened[:, :-1] @ np.r_[-fixed, 1]
        gradient = (information - information @ inverse @ information).sum(axis=0) - pulls.T @ pulls / noise
        deviance = log_det - np.linalg.slogdet(inverse)[1] + degrees * np.log(noise)
        return deviance, (2 * gradient @ factor)[free], Fit(fixed, factor, noise)

    found = minimize(lambda v: evaluate(v)[:2], np.eye(size)[free], jac=True, method="L-BFGS-B", tol=1e-8)
    return evaluate(found.x)[2]


def predict(model: Fit, task: Task) -> np.ndarray:
    """Each row's best linear unbiased prediction from the rows before it."""
    parameters, covariance, predictions = model.fixed, model.factor @ model.factor.T, []
    for row, target in zip(*task, strict=True):
        predictions.append(row @ parameters)
        gain = covariance @ row / (1 + row @ covariance @ row)
        parameters = parameters + gain * (target - predictions[-1])
        covariance = covariance - np.outer(gain, row @ covariance)
    return np.array(predictions)


def online(tasks: list[Task], structure: str) -> list[np.ndarray]:
    """Predictions for the tasks from `FIRST_SCORED` on. The fixed effects are refitted before each one."""
    grams, predictions, fitted = _grams(tasks), [], 0
    for k in range(FIRST_SCORED, len(tasks)):
        if k >= _REFIT * fitted:
            model, fitted = fit(tasks[:k], structure), k
            whitened = _whitened(grams, model.factor)[0]
        fixed = _least_squares(whitened[:k].sum(axis=0))[0]
        predictions.append(predict(model._replace(fixed=fixed), tasks[k]))
    return predictions


def online_with_priors(tasks: list[Task]) -> list[np.ndarray]:
    """Likewise with correlated slopes, and weak priors that keep a fit to few tasks from running wild.

    In units of the target's variance, the fixed slopes have variance 1, and one made-up task has a random intercept
    of variance 0.5 and slopes of 0.1. Each refit is four steps of EM over all earlier tasks, from the last fit.
    """
    grams, predictions, fitted = _grams(tasks), [], 0
    size = grams.shape[1] - 1
    for k in range(FIRST_SCORED, len(tasks)):
        squares, products, total = grams[:k, :-1, :-1], grams[:k, :-1, -1], grams[:k].sum(axis=0)
        variance = total[-1, -1] / total[0, 0] - (total[0, -1] / total[0, 0]) ** 2
        prior, penalty = variance * np.diag([0.5] + [0.1] * (size - 1)), np.diag(np.arange(size) > 0) / variance
        if not fitted:
            covariance, noise = prior, variance / 4
        for _ in range(4 if k < 50 or k >= _REFIT * fitted else 0):
            posteriors, fitted = np.linalg.inv(np.linalg.inv(covariance) + squares / noise), k
            kept = np.eye(size) - squares @ posteriors / noise
            fixed = np.linalg.solve((kept @ squares).sum(0) + noise * penalty, np.matvec(kept, products).sum(0))
            offsets = np.matvec(posteriors, products - squares @ fixed) / noise
            errors = np.column_stack([-fixed - offsets, np.ones(k)])
            noise = (np.sum(errors * np.matvec(grams[:k], errors)) + np.sum(squares * posteriors)) / total[0, 0]
            covariance = (offsets.T @ offsets + posteriors.sum(axis=0) + prior) / (k + 1)
        predictions.append(predict(Fit(fixed, np.linalg.cholesky(covariance / noise), noise), tasks[k]))
    return predictions


def fit_logistic(tasks: list[Task]) -> np.ndarray:
    """The fixed effects and then the deviation of a random intercept, by maximum likelihood with quadrature.

    A normal prior of deviation 2.5 keeps them finite while the first tasks are separable.
    """
    design, targets = map(np.concatenate, zip(*tasks, strict=True))
    lengths = [len(task[1]) for task in tasks]
    starts = np.cumsum([0, *lengths[:-1]])

    def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
        scores = (design @ vector[:-1])[:, None] + vector[-1] * _NODES
        joint = np.add.reduceat(targets[:, None] * scores - np.logaddexp(0, scores), starts) + _LOG_MASSES
        errors = np.repeat(softmax(joint, axis=1), lengths, axis=0) * (expit(scores) - targets[:, None])
        gradient = np.r_[errors.sum(axis=1) @ design, errors.sum(axis=0) @ _NODES]
        return vector @ vector / 12.5 - logsumexp(joint, axis=1).sum(), gradient + vector / 6.25

    return minimize(objective, np.r_[np.zeros(design.shape[1]), 1], jac=True, method="L-BFGS-B", tol=1e-7).x


def predict_logistic(model: np.ndarray, task: Task, shots: int | None = None) -> np.ndarray:
    """Each row's chance of a 1, given the rows before it, or at most `shots` of them."""
    scores = (task[0] @ model[:-1])[:, None] + model[-1] * _NODES
    evidence = task[1][:, None] * scores - np.logaddexp(0, scores)
    evidence[len(evidence) if shots is None else shots :] = 0
    return np.sum(softmax(np.cumsum(evidence, axis=0) - evidence + _LOG_MASSES, axis=1) * expit(scores), axis=1)


def online_logistic(tasks: list[Task]) -> list[np.ndarray]:
    predictions, fitted = [], 0
    for k in range(FIRST_SCORED, len(tasks)):
        if k >= _REFIT * fitted:
            model, fitted = fit_logistic(tasks[:k]), k
        predictions.append(predict_logistic(model, tasks[k]))
    return predictions
