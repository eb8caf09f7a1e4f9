"""Which pixels of a handwritten digit depend on each other, given all the others."""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits

import torchadmm as ta

images = torch.tensor(load_digits().data)
pixels = (images.std(0) > 2).nonzero()[:, 0]  # The margins are nearly always blank.
images = images[torch.randperm(len(images), generator=torch.Generator().manual_seed(0))][:, pixels]
training, test = images[:100].T.cov(), images[100:].T.cov()

# One sample for each weight: the whole path in one call.
weights = torch.logspace(-1.5, 1.3, 15)
precisions = ta.nn.GraphicalLasso(weights[:, None, None])(training)
scores = (precisions.logdet() - (precisions * test).sum((1, 2))) / 2
best, sparse = scores.argmax(), 12

deviations = precisions[sparse].diag().sqrt()
partial = -precisions[sparse] / deviations.outer(deviations)
edges = partial.triu(1).nonzero()
places = torch.stack([pixels % 8, pixels // 8], 1)
neighbours = ((places[:, None] - places).abs().amax(2) == 1).double()
share = (partial.square() * neighbours).triu(1).sum() / partial.square().triu(1).sum()
print(f"neighbours are {neighbours.mean():.0%} of the pairs, with {share:.0%} of the dependence")
assert 0 < best < len(weights) - 1
assert share > 3 * neighbours.mean()

figure, (curve, graph) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
curve.semilogx(weights, scores, ".-")
curve.axvline(weights[sparse], color="grey", linestyle=":")
curve.set(xlabel="weight", ylabel="held-out log-likelihood", title="fitted to 100 images")
for edge, strength in zip(edges, partial[*edges.T].tolist(), strict=True):
    graph.plot(*places[edge].T, "C3" if strength > 0 else "C0", linewidth=12 * abs(strength))
graph.plot(*places.T, "k.")
graph.set(aspect="equal", ylim=(7.5, -0.5), title=f"partial correlations at {weights[sparse]:.1f}")
graph.axis("off")
figure.savefig("graphical_lasso.png")
