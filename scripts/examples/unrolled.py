"""Train a small unrolled network on random discs, and compare it with FBP and TV on phantoms that it has not seen.

It needs the extra `torch`. The errors are ‖x - truth‖ / ‖truth‖, as means over the phantoms.
"""

import time

import numpy as np
import torch
from torch import nn

import tomorecon as tr
from tomorecon.torch import Projector

VIEWS, NOISE, UNSEEN = 16, 0.02, 32


class Unrolled(nn.Module):
    """Starts from FBP. Each stage looks at the image and at the FBP of its residual, and corrects the image."""

    def __init__(self, geometry: tr.ParallelBeam, stages: int = 4, width: int = 16) -> None:
        super().__init__()
        self.A = Projector(geometry)
        self.stages = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(2, width, 3, padding=1),
                nn.ReLU(),
                nn.Conv2d(width, width, 3, padding=2, dilation=2),
                nn.ReLU(),
                nn.Conv2d(width, 1, 3, padding=1),
            )
            for _ in range(stages)
        )

    def forward(self, sinograms: torch.Tensor) -> torch.Tensor:
        x = self.A.fbp(sinograms, "hann")
        for stage in self.stages:
            x = x + stage(torch.cat([x, self.A.fbp(sinograms - self.A(x), "hann")], dim=1))
        return x


def simulated(size: int, seeds: range, phantom: str = "discs") -> tuple[tr.ParallelBeam, torch.Tensor, torch.Tensor]:
    """Return the geometry, and sinograms and true images with one channel. The data are exact integrals plus noise."""
    options = {"phantom": phantom, "size": size, "pixel_size": 2 / size, "views": VIEWS, "noise": NOISE}
    problems = [tr.simulate(**options, seed=seed) for seed in seeds]
    stacks = (np.float32([[getattr(each, name)] for each in problems]) for name in ("sinogram", "image"))
    return problems[0].geometry, *map(torch.from_numpy, stacks)


def train(network: Unrolled, sinograms: torch.Tensor, images: torch.Tensor, steps: int) -> None:
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=steps)
    for batch in torch.randint(len(images), (steps, 4)):
        optimizer.zero_grad()
        (network(sinograms[batch]) - images[batch]).norm().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        schedule.step()


def error(found: torch.Tensor, truth: torch.Tensor) -> float:
    return float(((found - truth).flatten(1).norm(dim=1) / truth.flatten(1).norm(dim=1)).mean())


def compare(size: int = 64, phantoms: int = 256, steps: int = 600) -> dict[str, dict[str, float]]:
    """Return the error of each method, on unseen discs and on a phantom of another kind."""
    torch.manual_seed(0)
    geometry, sinograms, images = simulated(size, range(phantoms))
    network = Unrolled(geometry)
    train(network, sinograms, images, steps)

    def tv(data: torch.Tensor, weight: float) -> torch.Tensor:
        found = tr.tv(tr.Projector(geometry), data[:, 0].numpy(), weight=weight, constraint=tr.NonNegative())
        return torch.from_numpy(found.x[:, None])

    # To be fair, TV's weight and FBP's filter are chosen on the training phantoms too.
    weight = min(2.0 ** np.arange(-14, -4, 0.5), key=lambda weight: error(tv(sinograms[:8], weight), images[:8]))
    filter = min(["ramp", "cosine", "hann"], key=lambda name: error(network.A.fbp(sinograms, name), images))
    methods = {"FBP": lambda y: network.A.fbp(y, filter), "TV": lambda y: tv(y, weight), "network": network}
    errors = {}
    for phantom in ("discs", "modified-shepp-logan"):
        _, data, truth = simulated(size, range(phantoms, phantoms + UNSEEN), phantom)
        with torch.no_grad():
            errors[phantom] = {name: error(method(data), truth) for name, method in methods.items()}
    return errors


if __name__ == "__main__":
    began = time.perf_counter()
    for phantom, errors in compare().items():
        print(f"{phantom:<22}", "   ".join(f"{name} {value:.1%}" for name, value in errors.items()))
    print(f"It took {time.perf_counter() - began:.0f} s.")
