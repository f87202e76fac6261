"""The default filter's rules, and their constants.

docs/method.md gives each rule's formula, and docs/accuracy.md what it is worth on every case. "Measured" refers to
those cases. A rule is switched off by a 0 or False, unless it says otherwise. Users cannot set any of this.
"""

from dataclasses import dataclass

BEYOND_DOUBT = 3.0  # standard errors, wherever a rule waits for evidence. It is the usual three-sigma limit.
TAILS = 1.5  # the ratio of kurtosis − 1 to a Gaussian's, either way, that is not Gaussian. Measured: 2 costs 1%.
LEAST_SHARE = 0.15  # of the sample covariance, below which it is not worth its cost. Measured: 0 gains under 1%.


@dataclass(frozen=True)
class Rules:
    """The switches and weights of the default filter. `examples/benchmarks/ablation.py` measures each."""

    # The sparse model.
    # Balance between variables (Derber and Bouttier, 1999).
    balance: bool = True
    # The most classes of roughness in a level, or 1 for none. A judgement: smooth, middling and rough.
    classes: int = 3
    # The nugget for each unit of kurtosis beyond TAILS, times the members. Measured: 0.8 costs rain 1%.
    nugget: float = 1.3
    # The sweeps of the closing that fills holes in the spread. Measured: 2 and 5 score within 2% on gauges.
    hole_sweeps: int = 3

    # The hybrid with the sample covariance (Hamill and Snyder, 2000).
    # The sample covariance's largest share within regions. Measured on the chaotic models: 0.6 and 0.8 are within 3%.
    regional_share: float = 0.75
    # The part of a region's dimensions that the observations use, at which that share is 0, or infinity for none.
    # Measured: 0.66 costs the real fields 5%.
    saturation: float = 0.47
    # Whether that share also falls under heavy tails.
    heavy_tails: bool = True
    # The least regional share under a simulator. Measured: 0.3 matches a history worse, and 0.5 costs exp(x) 2%.
    simulated_share: float = 0.4
    # How sharply cross-validation sets the global share. Measured: 4 and 6 are within 3% on every case.
    cross_validation: float = 5.0
    # Whether variables that the members show to be unrelated get their own radius and shares.
    groups: bool = True

    # What the observations say against the covariance.
    # The weight of an outlier's excess as a further member. Measured: 1 costs rain and the plume 2%.
    outlier_weight: float = 0.25
    # Whether an average that the members know well counts for less.
    narrow_averages: bool = True

    # Calibration.
    # Whether the step is shortened at a node where the members contradict the model.
    guard: bool = True
    # Inflation against inbreeding (Houtekamer and Mitchell, 1998), for the regions and for the sparse model.
    # Measured: 0.8 for the first costs Kuramoto-Sivashinsky 5%. The second calibrates real fields with 10 members.
    regional_inbreeding: float = 0.45
    sparse_inbreeding: float = 0.65
    # The same where the observations remove little, which matters between fixed gauges.
    # Measured: 0.5 leaves the spread there at 0.76 of the error, and 0.85 costs a run of 500 steps 5%.
    chance_inbreeding: float = 0.7
    # Whether the members get the variance that the innovations show them to lack.
    shortfall: bool = True
    # Whether precise sums, relations and exact balances are restored.
    constraints: bool = True


RULES = Rules()
