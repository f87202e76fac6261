"""
Heads and flows in a water network
==================================

A few pressure gauges and flow meters estimate the head at every junction and the flow in every pipe, when the demands
and the pipes' roughness are uncertain. Expect the errors of both to fall by half or more. Expect also that junctions
without demand still pass on all the water that they get, although the filter is not told of that law.

The network is Net3, an example that the US Environmental Protection Agency ships with EPANET. The package WNTR (Sandia
National Laboratories and the EPA, Revised BSD licence) holds it, and the solver. Install it with the extra "water".
"""

import argparse
import os
import tempfile

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import wntr
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

import gmrf_enkf as ge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--members", type=int, default=40)
parser.add_argument("--figure", default="water_network.png")
args = parser.parse_args()

# Heads and demands lie on the network's nodes. Flows and roughness lie on its edges, which are (tail, head, name).
path = wntr.library.ModelLibrary().get_filepath("Net3")
model = wntr.network.WaterNetworkModel(path)
network = model.to_graph()
pipes = ge.line_graph(network)
state = ge.variables({"head": network, "demand": network, "flow": pipes, "roughness": pipes})


def simulate(demand, roughness):
    """Solve for the heads in feet and the flows in gallons a minute, given the logs of two factors."""
    epanet = ENepanet()
    epanet.ENopen(path, os.path.join(folder, "report.txt"), "")
    nodes, links = [*map(epanet.ENgetnodeindex, network)], [epanet.ENgetlinkindex(name) for *_, name in pipes]
    for node, name, factor in zip(nodes, network, np.exp(demand), strict=True):
        if name in model.junction_name_list:
            epanet.ENsetnodevalue(node, EN.BASEDEMAND, factor * epanet.ENgetnodevalue(node, EN.BASEDEMAND))
    for link, (*_, name), factor in zip(links, pipes, np.exp(roughness), strict=True):
        if name in model.pipe_name_list:
            epanet.ENsetlinkvalue(link, EN.ROUGHNESS, factor * epanet.ENgetlinkvalue(link, EN.ROUGHNESS))
    epanet.ENopenH()
    epanet.ENinitH(0)
    epanet.ENrunH()
    head = [epanet.ENgetnodevalue(node, EN.HEAD) for node in nodes]
    flow = [epanet.ENgetlinkvalue(link, EN.FLOW) for link in links]
    epanet.ENclose()
    return np.array(head), np.array(flow)


# The factors vary smoothly along the pipes. The first state is the truth, and the others are the members.
rng = np.random.default_rng(0)
demand = ge.models.car(network, 0.95, precision=6).sample(args.members + 1, rng)
roughness = ge.models.car(pipes, 0.95, precision=25).sample(args.members + 1, rng)
with tempfile.TemporaryDirectory() as folder:
    head, flow = map(np.array, zip(*map(simulate, demand, roughness), strict=True))
states = {"head": head, "demand": demand, "flow": flow, "roughness": roughness}
truth, forecast = ({name: values[part] for name, values in states.items()} for part in (0, slice(1, None)))

gauges, meters = rng.choice(len(network), 12, replace=False), rng.choice(len(pipes), 12, replace=False)
obs = [
    ge.Observation.at([[*network][i] for i in gauges], rng.normal(head[0, gauges], 0.1), std=0.1, variable="head"),
    ge.Observation.at([pipes.nodes[i] for i in meters], rng.normal(flow[0, meters], 5), std=5, variable="flow"),
]
analysis = ge.EnKF(state).analyse(forecast, obs)

before, after = ge.scores.rmse(forecast, truth), ge.scores.rmse(analysis.ensemble, truth)
print(f"RMSE of the head: {before['head']:.2f} ft before, {after['head']:.2f} after")
print(f"RMSE of the flow: {before['flow']:.0f} gpm before, {after['flow']:.0f} after")
idle = [name in model.junction_name_list and model.get_node(name).base_demand == 0 for name in network]
imbalance = np.abs(nx.incidence_matrix(network, oriented=True)[idle] @ analysis.ensemble["flow"].T).max()
print(f"The largest imbalance at a junction without demand is {imbalance:.1g} gpm")

design = ge.Neighbourhood.default(state, forecast)
figure, axes = plt.subplots(1, 3, figsize=(16, 4), layout="compressed")
for ax, members, title in zip(axes, (forecast, analysis.ensemble), ("Forecast", "Analysis"), strict=False):
    ge.plot.field(pipes, members["flow"].std(axis=0), label="spread of the flow (gpm)", vmin=0, vmax=1000, ax=ax)
    ax.set_title(title)
axes[1].plot(*pipes.coordinates[meters].T, "o", color="#D55E00", markersize=4, label="flow meters")
axes[1].legend(frameon=False, loc="lower left")
last = next(node for node in reversed(design.order) if node[0] == "head" and design.parents(node))
ge.plot.neighbourhood(design, last, ax=axes[2]).set_title("What one head depends on")
figure.savefig(args.figure, dpi=150)
