"""The non-linear example of Gryvill and Tjelmeland, section 6.2. At full size it takes about 20 minutes.

Expect what the linear example shows: block errors that are small beside the Monte Carlo variability.
"""

import matplotlib.pyplot as plt
import numpy as np
from experiment import BLUE, Experiment, arguments

import gmrf_enkf as ge

args = arguments(__doc__)
problem = ge.gallery.paper_nonlinear(args.size, rng=0)
experiment = Experiment("nonlinear", problem, args)
experiment.report()

x = np.linspace(-15, 15, 200)
figure, ax = plt.subplots(figsize=(5, 2.4), layout="constrained")
ax.plot(x, problem.forecast(x, 1) - x, color=BLUE)
ax.set(xlabel="x", ylabel="½ arctan(x / 2)")
experiment.save(figure, "forward")
