"""A planar drone flies a course under model predictive control, with ten iterations in a step."""

import copy

import lightning
import matplotlib.pyplot as plt
import numpy as np
import torch

import torchadmm as ta
from torchadmm_training import ProgramData, ProgramModule

STEP, HORIZON, DEPTH = 0.08, 12, 10
GRAVITY, TURNING, MOST_TILT, MOST_THRUST = 9.81, 12.0, 0.45, 3.0


def moved(state, thrusts):
    """The state is (x, height, tilt) and their rates; each rotor's thrust is beyond hovering."""
    tilt, lift, turn = state[:, 2], GRAVITY + thrusts.sum(1), TURNING * thrusts.diff()[:, 0]
    acceleration = torch.stack([-lift * tilt.sin(), lift * tilt.cos() - GRAVITY, turn], 1)
    rates = state[:, 3:] + STEP * acceleration
    return torch.cat([state[:, :3] + STEP * (state[:, 3:] + rates) / 2, rates], 1)


# The controller knows only the linearisation. Its x is the coming states, and then the thrusts.
torch.set_default_dtype(torch.float64)
jacobians = torch.autograd.functional.jacobian(moved, (torch.zeros(1, 6), torch.zeros(1, 2)))
dynamics, inputs = (jacobian[0, :, 0].contiguous() for jacobian in jacobians)
each, earlier = torch.eye(HORIZON), torch.ones(HORIZON - 1).diag(-1)
weights = torch.tensor([10, 10, 1, 1, 1, 0.1]).repeat(HORIZON)
P = torch.cat([weights, torch.full((2 * HORIZON,), 0.1)]).diag()
motion = torch.cat([torch.eye(6 * HORIZON) - earlier.kron(dynamics), -each.kron(inputs)], 1)
A = torch.cat([motion, torch.block_diag(each.kron(torch.eye(6)[2:3]), torch.eye(2 * HORIZON))])
limits = torch.tensor([MOST_TILT] * HORIZON + [MOST_THRUST] * 2 * HORIZON)


def program(state, target):
    goal = torch.nn.functional.pad(target, (0, 4)).repeat(1, HORIZON)
    q = torch.nn.functional.pad(-weights * goal, (0, 2 * HORIZON))
    first = torch.nn.functional.pad(state @ dynamics.T, (0, 6 * HORIZON - 6))
    return q, *(torch.cat([first, sign * limits.expand(len(q), -1)], 1) for sign in (-1, 1))


@torch.no_grad()
def fly(controller, targets):
    """Each drone has 25 steps for each target. Returns the states, and the programs on the way."""
    states, programs = [torch.zeros(targets.shape[1], 6)], []
    for target in targets.repeat_interleave(25, 0):
        programs.append(program(states[-1], target))
        thrusts = controller(*programs[-1])[:, 6 * HORIZON :][:, :2]
        states.append(moved(states[-1], thrusts.clamp(-MOST_THRUST, MOST_THRUST)))
    return torch.stack(states), programs


torch.manual_seed(0)
net = ta.nn.LearnedQP(P, A, equalities=range(6 * HORIZON), depth=DEPTH)
untrained = copy.deepcopy(net)
_, programs = fly(net, 6 * torch.rand(2, 40, 2) - 3)
q, lower, upper = (torch.cat(part) for part in zip(*programs, strict=True))
np.savez("drone.npz", P=P, A=A, q=q, l=lower, u=upper)
trainer = lightning.Trainer(
    max_steps=400,
    accelerator="cpu",
    gradient_clip_val=1.0,
    logger=False,
    enable_checkpointing=False,
)
trainer.fit(ProgramModule(net), ProgramData("drone.npz"))

course = torch.tensor([[3.0, 1.0], [-1.0, 3.0], [-3.0, -1.0], [0.0, 0.0]])
controllers = {
    "exact": net,
    f"{DEPTH} iterations, untrained": lambda *data: untrained(*data, iterations=DEPTH),
    f"{DEPTH} iterations, trained": lambda *data: net(*data, iterations=DEPTH),
}
flights = {name: fly(each, course[:, None])[0][:, 0] for name, each in controllers.items()}
torch.set_default_dtype(torch.float32)
exact, before, after = (path[:, :2] for path in flights.values())
strays = [float((path - exact).norm(dim=1).max()) for path in (before, after)]
print("furthest from the exact path: {:.3f} m untrained, {:.3f} m trained".format(*strays))
assert strays[1] < min(strays[0], 0.05)

figure, (paths, tilts) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
styles = [{"color": "silver", "linewidth": 5}, {"color": "C1"}, {"color": "C0"}]
for (name, states), style in zip(flights.items(), styles, strict=True):
    paths.plot(*states[:, :2].T, label=name, **style)
    tilts.plot(STEP * np.arange(len(states)), states[:, 2], **style)
paths.plot(*course.T, "k+", markersize=12, label="targets")
paths.set(xlabel="x (m)", ylabel="height (m)", aspect="equal")
for sign in (-1, 1):
    tilts.axhline(sign * MOST_TILT, color="black", linestyle=":")
tilts.set(xlabel="time (s)", ylabel="tilt, and its limits (rad)")
figure.legend(loc="outside upper center", ncols=4)
figure.savefig("drone.png")
