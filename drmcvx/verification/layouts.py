"""Parameter layouts of other programs, and the DEL's value and derivatives at a given theta.

    "paper"          (alpha_1, ..., alpha_m, beta_1, ..., beta_m)
    "drmdel"         (alpha_1, beta_1, alpha_2, beta_2, ...)
    "statsmodels"    a column (intercept, beta_k) for each class after the first
    "sklearn"        a row (intercept, beta_k) for every class, or one row if there are two classes

The last two hold a logistic regression of the label on q(x). Its slopes are the betas, and its intercepts are
alpha_k + log(n_k / n_0), where n_k is the weight of sample k.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from drmcvx.data.labels import find_label_index
from drmcvx.estimation.theta import map_derivatives_to_user
from drmcvx.likelihood.dual import State
from drmcvx.likelihood.model import Model
from drmcvx.utils.exceptions import DRMError, LabelError
from drmcvx.utils.formatting import format_count
from drmcvx.utils.messages import format_option
from drmcvx.utils.validation import check_choice

ORDERS = ("paper", "drmdel", "statsmodels", "sklearn")

MAX_MAGNITUDE = 1e100
"""Upper limit on an entry of theta. The product of three such numbers does not overflow."""


@dataclass(frozen=True, eq=False)
class ParameterTable:
    """Their parameters as a row for each population, with the values exactly as given.

    Attributes
    ----------
    rows : ndarray, shape (m + 1, d + 1)
        An intercept and a beta for each population, in the model's order. An omitted row is zero.
    offsets : ndarray, shape (m + 1,)
        Each intercept minus alpha: log rho_k for a logistic regression, and zero otherwise.
    """

    rows: np.ndarray
    offsets: np.ndarray

    @property
    def theta(self) -> np.ndarray:
        """Their estimate in the paper's order, measured from the model's baseline."""
        rows = self.rows.copy()
        rows[:, 0] -= self.offsets
        return flatten_to_paper_order(rows[1:] - rows[0])

    def replace_rows(self, rows: np.ndarray) -> ParameterTable:
        """Return a copy with these `rows` and the same offsets."""
        return replace(self, rows=rows)


def flatten_to_paper_order(rows: np.ndarray) -> np.ndarray:
    """Return m rows (alpha_k, beta_k) as one vector: the alphas, then the betas. Further axes are kept."""
    return np.concatenate([rows[:, 0], rows[:, 1:].reshape(-1, *rows.shape[2:])])


def reshape_to_rows(theta: np.ndarray, m: int) -> np.ndarray:
    """Return a theta in the paper's order as m rows (alpha_k, beta_k). This inverts the flattening."""
    return np.column_stack([theta[:m], theta[m:].reshape(m, -1)])


class _Coefficients(NamedTuple):
    """An array of numbers, and the classes that its rows belong to if the program has recorded them."""

    array: np.ndarray
    classes: Sequence[object] = ()


def parse_parameters(model: Model, theta: Any, order: str) -> ParameterTable:
    """Parse `theta`, an array or a fitted object whose layout is `order`."""
    check_choice("order", order, ORDERS)
    if order in ("paper", "drmdel"):
        rows = _reshape_coefficients(model, _to_finite_array(theta), order)
        return ParameterTable(rows, offsets=np.zeros(len(rows)))
    coefficients = _parse_statsmodels(theta) if order == "statsmodels" else _parse_sklearn(theta)
    rows = _reshape_coefficients(model, coefficients.array, order)
    return ParameterTable(
        rows[_match_classes_to_populations(model, coefficients.classes)], model.likelihood.log_proportions
    )


def _to_finite_array(values: Any) -> np.ndarray:
    try:
        array = np.array(values, dtype=float)
    except TypeError, ValueError:
        raise DRMError(
            "theta must be an array of numbers.",
            remedy="For a fitted object, give " + format_option("order", "statsmodels") + " or 'sklearn'.",
        ) from None
    if not np.all(np.abs(array) < MAX_MAGNITUDE):
        raise DRMError(
            "theta must not contain NaN, an infinity or a magnitude of 1e100 or more.",
            remedy="The optimiser has probably diverged. Halve any step that lowers the DEL.",
        )
    return array


def _parse_statsmodels(theta: Any) -> _Coefficients:
    """Read a fitted MNLogit or Logit, or its params. A named intercept may be at any index."""
    params = getattr(theta, "params", theta)
    array = _to_finite_array(params)
    names = list(params.index) if hasattr(params, "loc") else []
    for constant in {"const", "Intercept"}.intersection(names):
        others = [j for j, name in enumerate(names) if name != constant]
        array = array[[names.index(constant), *others]]
    if not hasattr(theta, "model"):
        return _Coefficients(array.T)
    return _Coefficients(array.T, _get_statsmodels_classes(theta.model))


def _get_statsmodels_classes(model: Any) -> list[object]:
    """Return the class labels of an MNLogit or a Logit, in the order of its coefficients."""
    if not hasattr(model, "wendog"):  # Only a multinomial model has this matrix of class indicators.
        return [0, 1]
    response = model.data.orig_endog
    class_count = model.wendog.shape[1]
    if np.shape(response)[1:] == (class_count,):  # The response was given as one indicator per class.
        return list(getattr(response, "columns", range(class_count)))
    first_rows = model.wendog.argmax(axis=0)
    labels = np.delete(np.ravel(response), getattr(model.data, "missing_row_idx", []))
    return labels[first_rows].tolist()


def _parse_sklearn(theta: Any) -> _Coefficients:
    """Read a fitted LogisticRegression, the pair (intercept_, coef_), or rows (intercept, slopes)."""
    classes = list(getattr(theta, "classes_", ()))
    if hasattr(theta, "coef_"):
        theta = (theta.intercept_, theta.coef_)
    is_pair = isinstance(theta, tuple) and len(theta) == 2 and np.ndim(theta[1]) == 2
    if not is_pair:
        return _Coefficients(_to_finite_array(theta))
    intercepts = _to_finite_array(theta[0]).ravel()
    coefficients = _to_finite_array(theta[1])
    if len(intercepts) != len(coefficients):
        raise DRMError(
            "There must be one intercept for each row of slopes.",
            remedy="Give scikit-learn's coefficients as (intercept_, coef_), or give the fitted object.",
        )
    return _Coefficients(np.column_stack([intercepts, coefficients]), classes)


def _reshape_coefficients(model: Model, array: np.ndarray, order: str) -> np.ndarray:
    """Return `array` with shape (m + 1, d + 1), with zeros for the first row if it has only the others."""
    m = model.parameters.m
    column_count = model.parameters.d + 1
    if array.size == m * column_count and max(array.shape) == array.size:  # It is one row, or one column.
        array = array.ravel()

    if order == "paper":
        rows = reshape_to_rows(array, m) if array.shape == (m * column_count,) else None
    elif array.ndim == 1 and array.size % column_count == 0:
        rows = array.reshape(-1, column_count)
    else:
        rows = array

    if rows is not None and rows.shape == (m, column_count):
        return np.vstack([np.zeros(column_count), rows])
    if rows is not None and rows.shape == (m + 1, column_count) and order == "sklearn":
        return rows
    shape = array.T.shape if order == "statsmodels" else array.shape
    raise DRMError(
        f"theta has shape {shape}, but this model needs a vector of {m * column_count} numbers: an alpha and "
        f"{format_count(column_count - 1, 'beta')} for each population after the baseline.",
        remedy=_suggest_shape_remedy(array.shape, m, column_count, order),
    )


def _suggest_shape_remedy(shape: tuple[int, ...], m: int, column_count: int, order: str) -> str:
    """Return the remedy for a theta of the wrong `shape`, which often has a row for each population."""
    order_option = format_option("order", "drmdel")
    if order == "paper" and shape == (m, column_count):
        return "If each row holds one population's alpha and then its betas, give " + order_option + "."
    if order in ("paper", "drmdel") and shape == (m + 1, column_count):
        return "If the first row is the baseline's zeros, leave it out, and give " + order_option + "."
    return "Check the " + format_option("basis") + " and the " + format_option("order") + "."


def _match_classes_to_populations(model: Model, classes: Sequence[object]) -> list[int]:
    """Return each population's row index: by label if `classes` are the model's labels, else by position."""
    labels = model.samples.labels
    identity = list(range(len(labels)))
    try:
        populations = [find_label_index(labels, name) for name in classes]
    except LabelError:
        return identity
    if sorted(populations) != identity:
        return identity
    return np.argsort(populations).tolist()


def to_working(model: Model, theta: np.ndarray) -> np.ndarray:
    """Return a theta in the paper's order as a flat theta in working coordinates."""
    with np.errstate(all="ignore"):
        return model.coordinates.to_working(theta).ravel()


def to_user(model: Model, working: np.ndarray) -> np.ndarray:
    """Return a flat working theta in the paper's order. For a matrix, do so for each column."""
    return model.coordinates.to_user(working.reshape(model.parameters.m, -1, *working.shape[1:]))


def evaluate_state(model: Model, theta: np.ndarray) -> State:
    """Return the DEL and its derivatives, in working coordinates, at a theta in the paper's order."""
    with np.errstate(all="ignore"):
        return model.likelihood.evaluate(to_working(model, theta))


class Evaluation(NamedTuple):
    """The DEL at one theta, with its derivatives in the user's coordinates."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray


def evaluate_likelihood(model: Model, theta: Any, order: str) -> Evaluation:
    """Return the DEL at `theta`. In every order but the paper's, derivatives run (alpha_1, beta_1, ...)."""
    state = evaluate_state(model, parse_parameters(model, theta, order).theta)
    gradient, negative_hessian = map_derivatives_to_user(
        model.likelihood, state.gradient, state.negative_hessian
    )
    index = np.arange(len(gradient))
    if order != "paper":
        index = reshape_to_rows(index, model.parameters.m).ravel()
    return Evaluation(state.value, gradient[index], -negative_hessian[np.ix_(index, index)])
