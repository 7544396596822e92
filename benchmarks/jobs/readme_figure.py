"""The README's figure."""

from argparse import Namespace

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxsvi
from benchmarks.harness.children import ROOT
from jaxsvi import models, noise


def draw(options: Namespace) -> dict[str, str]:
    """An answer with error bars, beside five methods on the paper's Cournot game."""
    instance, draws = jax.random.key(0), jax.random.key(1)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.6, 3.4), layout="constrained")

    cost = jnp.linspace(19.0, 28.0, 10)
    shocks = noise.Normal(jnp.zeros(10), 10.0)
    market = models.cournot_market(cost, [55.0], 1.0, 6.0, cost_noise=shocks)
    # A loose tolerance leaves the intervals wide enough to see.
    solution = jaxsvi.solve(market, key=draws, tol=5.0)
    solution.plot(interval=jaxsvi.confidence_interval(market, solution, key=instance), ax=left)
    left.plot(market.solution, "x", color="#E69F00", label="exact", zorder=1.5)
    left.legend(frameon=False, fontsize=8)
    left.set_xticks(range(10), [str(firm + 1) for firm in range(10)], rotation=0)
    left.set(title="solve: an equilibrium with 95% intervals", xlabel="firm", ylabel="sales")

    rivals = {type(method).__name__: method for method in models.paper_methods().values()}
    result = jaxsvi.compare(models.cournot(instance), methods=rivals, key=draws)
    result.plot("error", against="samples", ax=right)
    right.legend(frameon=False, fontsize=8, loc="upper right", ncols=2)
    right.set_title("compare: five methods, 20 paths each")

    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)
    if not options.quick:
        figure.savefig(ROOT / "docs" / "figures" / "readme.png", dpi=100)
    return {}


PARTS = (draw,)
