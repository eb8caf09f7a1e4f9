"""Total-variation deblurring. The weight is learned on one photograph and used on another."""

import matplotlib.pyplot as plt
import skimage
import torch

import torchadmm as ta

torch.manual_seed(0)
bell = torch.exp(-torch.arange(-4.0, 5).square() / (2 * 1.5**2))
kernel = bell.outer(bell) / bell.sum() ** 2


def degraded(image):
    return ta.operators.Convolution(kernel, image.shape)(image) + 0.02 * torch.randn(image.shape)


def psnr(estimate, image):
    return float(-10 * (estimate - image).square().mean().log10())


training = torch.tensor(skimage.color.rgb2gray(skimage.data.astronaut())[64:128, 190:254]).float()
test = torch.tensor(skimage.data.camera()[60:316, 130:386] / 255).float()
layer = ta.nn.TotalVariation(torch.nn.Parameter(torch.tensor(0.05)), kernel=kernel, tol=1e-3)
observed = degraded(test)
with torch.no_grad():
    pictures = {"original": test, "blurred and noisy": observed, "weight 0.05": layer(observed)}

optimizer = torch.optim.Adam(layer.parameters(), 0.015, betas=(0.5, 0.9))
decay = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.7)
for _ in range(12):
    optimizer.zero_grad()
    (layer(degraded(training)) - training).square().mean().log().backward()
    optimizer.step()
    decay.step()
with torch.no_grad():
    pictures[f"learned weight {layer.weight:.4f}"] = layer(observed)

scores = [psnr(picture, test) for picture in pictures.values()]
print(dict(zip(pictures, scores, strict=True)))
assert scores[3] > max(scores[1:3]) + 1
figure, panels = plt.subplots(1, 4, figsize=(13, 3.6), layout="constrained")
for axes, (title, picture), score in zip(panels, pictures.items(), scores, strict=True):
    axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
    axes.set_title(title if picture is test else f"{title}, {score:.1f} dB")
    axes.axis("off")
figure.savefig("deblurring.png")
