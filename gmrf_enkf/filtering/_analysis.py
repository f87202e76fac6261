"""The result of one analysis."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gmrf_enkf._arrays import Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Diagnostics:
    """What can be known about an analysis without the truth."""

    innovations: Floats = field(repr=False)
    """(y − the prior mean of Hx) / √(the prior variance of Hx + the noise's). Their mean square should be near 1."""
    missing_observations: int
    """How many values were NaN or masked."""
    failed_members: tuple[int, ...]
    """The members that were all NaN."""
    constant_nodes: int
    """How many nodes had no spread, and were left as they were."""
    spread_ratio: float = 1.0
    """The root mean square, over the other nodes, of the spread after the analysis over the spread before it."""
    prior: tuple[Any, ...] = ()
    """What the prior learnt. For `AdaptivePrior`, a `Level` for each level of the order."""
    solver_steps: int = 0
    """The most Krylov steps that a solve took."""
    solver_residual: float = 0.0
    """The largest relative residual that a Krylov solve left."""
    cholesky_fallbacks: int = 0
    """How many solves went to Cholesky because Krylov steps were too slow."""
    seconds: dict[str, float] = field(default_factory=dict)
    """Time by stage. "gibbs" and "update" are summed over the workers; "prior" and "total" are by the clock."""

    @property
    def observations(self) -> int:
        """How many values were used."""
        return len(self.innovations)


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """An updated ensemble, in the form in which it came, with its mean and standard deviation over the members."""

    ensemble: Any
    mean: Any
    std: Any
    diagnostics: Diagnostics
    step: int

    def __repr__(self) -> str:
        found = self.diagnostics
        rows = {"observations": f"{found.observations:,} used, {found.missing_observations:,} missing"}
        if found.observations:
            rows["innovations"] = (
                f"mean {found.innovations.mean():.2f}, rms {np.sqrt(np.mean(found.innovations**2)):.2f}"
            )
        rows["spread"] = f"{found.spread_ratio:.2f} of the prior's"
        rows["solver"] = f"at most {found.solver_steps} steps, {found.cholesky_fallbacks} Cholesky fallbacks"
        rows["seconds"] = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in found.seconds.items())
        title = f"Analysis at step {self.step} of an ensemble of shape {self.ensemble.shape}"
        return "\n".join([title, *(f"  {name:<14}{text}" for name, text in rows.items())])
