"""Each rule of the default filter, switched off on every case. The rules are no settings, so this reaches for them.

Expect each rule to gain 3% on some case, or to secure a property in tests/filtering/test_properties.py.
"""

import argparse
import dataclasses
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat
from unittest import mock

import numpy as np
from suite import CASES
from tables import add_write_option, table
from threadpoolctl import threadpool_limits

import gmrf_enkf as ge
from gmrf_enkf._rules import RULES

OFF = {field.name: 0 for field in dataclasses.fields(RULES)} | {"classes": 1, "saturation": np.inf}
LISTED = 0.02  # the least change that the table shows


def ablated(name, first_seed):
    """A case's scores, and its loss without each rule over that with all."""
    case, ratios = CASES[name], {}
    with threadpool_limits(1):
        usual = case.scores(first_seed)
        for rule, value in OFF.items():
            with mock.patch.object(ge.EnKF, "_RULES", dataclasses.replace(RULES, **{rule: value})):
                ratios[rule] = case.scores(first_seed).loss / usual.loss
    return usual, ratios


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    add_write_option(parser)
    first = parser.parse_args().first_seed
    with table("ablation", "Case", "Loss", "Spread / error", "Without a rule") as row, ProcessPoolExecutor() as pool:
        for name, (usual, ratios) in zip(CASES, pool.map(ablated, CASES, repeat(first)), strict=True):
            ordered = sorted(ratios.items(), key=lambda item: -item[1])
            changed = [f"`{rule}` {ratio:.2f}" for rule, ratio in ordered if not abs(ratio - 1) < LISTED]
            row(name, usual.loss, f"{usual.spread / usual.error:.2f}", ", ".join(changed))
