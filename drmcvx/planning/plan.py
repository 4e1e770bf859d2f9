"""The immutable record of a planned study. `Design` is its public interface."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.language.parameters import Parameters
from drmcvx.planning.baselines.grid import Baseline, Grid
from drmcvx.planning.information import Information
from drmcvx.planning.whitening import Whitening
from drmcvx.utils.type_aliases import Label


@dataclass(frozen=True, eq=False)
class Plan:
    """The populations dF_k = exp(alpha_k + beta_k' q) dF_0, and the sampling proportion of each.

    Attributes
    ----------
    baseline : Baseline
        F_0, with the basis q.
    parameters : Parameters
        The labels, and the symbols in which a hypothesis on beta is written.
    beta : ndarray, shape (m + 1, d)
        Its first row, the baseline's, is zero. The alphas follow from it, as each F_k has total mass 1.
    proportions : ndarray, shape (m + 1,)
        The paper's rho_k.
    pilot : FitRecord or None
        The fit that the populations came from, if any. Its samples hold the pilot's sampling design.
    """

    baseline: Baseline
    parameters: Parameters
    beta: np.ndarray
    proportions: np.ndarray
    pilot: FitRecord | None = None

    @property
    def labels(self) -> tuple[Label, ...]:
        return self.parameters.labels

    @cached_property
    def grid(self) -> Grid:
        """The populations as masses on common points. Raises if one of them is not integrable."""
        return self.baseline.build_grid(self.beta, self.labels, self.proportions)

    @cached_property
    def information(self) -> Information:
        """The information in one observation of this study."""
        whitening = Whitening(self.grid, self.proportions, self.baseline.basis.terms)
        return Information(self.grid, whitening, self.proportions)

    def compute_information(self, proportions: np.ndarray) -> Information:
        """Return the information for nearby `proportions`, on the same grid and in the same coordinates."""
        return Information(self.grid, self.information.whitening, proportions)
