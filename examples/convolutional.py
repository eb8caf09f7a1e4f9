"""A classifier of digits whose first layer is convolutional sparse coding, with learned filters."""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn

import torchadmm as ta

torch.manual_seed(0)
images, labels = (torch.tensor(values) for values in load_digits(return_X_y=True))
images = nn.functional.interpolate(images.float().view(-1, 1, 8, 8) / 16, 16, mode="bicubic")
training, test = torch.randperm(len(labels)).split(1400)

coder = ta.nn.ConvLasso2d(1, 8, 5, weight=0.3, nonnegative=True, iterations=10)
head = nn.Sequential(nn.MaxPool2d(4), nn.Flatten(), nn.Linear(8 * 4 * 4, 10))
optimizer = torch.optim.Adam([*coder.parameters(), *head.parameters()], 0.02)

for _ in range(8):
    for batch in training[torch.randperm(len(training))].split(50):
        optimizer.zero_grad()
        codes = coder(images[batch])
        rebuilt = nn.functional.conv_transpose2d(codes, coder.filters, padding=2)
        loss = nn.functional.cross_entropy(head(codes), labels[batch])
        # The second term makes the filters parts of digits.
        (loss + 20 * (rebuilt - images[batch]).square().mean()).backward()
        optimizer.step()
        with torch.no_grad():
            coder.filters /= torch.linalg.vector_norm(coder.filters, dim=(1, 2, 3), keepdim=True)

with torch.no_grad():
    codes = coder(images[test])
    accuracy = (head(codes).argmax(1) == labels[test]).float().mean()
print(f"test accuracy {accuracy:.1%}, with {(codes != 0).float().mean():.0%} of the codes nonzero")
assert accuracy > 0.93

figure, panels = plt.subplots(3, 9, figsize=(10, 3.9), layout="constrained")
for axes in panels.flat:
    axes.axis("off")
for axes, weights in zip(panels[0, 1:], coder.filters.detach(), strict=True):
    axes.imshow(weights[0], cmap="coolwarm", vmin=-0.5, vmax=0.5)
for row, image, maps in zip(panels[1:], images[test], codes, strict=False):
    row[0].imshow(image[0], cmap="gray_r", vmin=0, vmax=1)
    for axes, code in zip(row[1:], maps, strict=True):
        axes.imshow(code, cmap="Blues", vmin=0, vmax=codes[:2].max() / 2)
figure.suptitle("The learned filters, and where each is used in two test digits")
figure.savefig("convolutional.png")
