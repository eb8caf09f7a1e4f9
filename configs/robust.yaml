# One network for many densities and noise levels: each batch draws its own.
data:
  density: [0.05, 0.2]
  snr: [20, 100]
model:
  reweighted: false
