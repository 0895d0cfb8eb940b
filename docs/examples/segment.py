"""Train a tiny network to find thin rings: with Dice alone, and with Dice and Betti matching.

Run it as `python segment.py`. It needs the extra `torch`.
"""

import numpy as np
import torch

import cadmus_gpu
from cadmus_gpu.torch import BettiMatching

EDGE, STEPS, BATCH = 40, 300, 8


def rings(count: int, random: np.random.Generator) -> tuple[torch.Tensor, torch.Tensor]:
    """Noisy images of three rings each, and their masks: (count, 1, EDGE, EDGE)."""
    centres, radii = (
        random.uniform(9, EDGE - 9, (count, 3, 2, 1, 1)),
        random.uniform(4, 8, (count, 3, 1, 1)),
    )
    away = np.linalg.norm(np.mgrid[:EDGE, :EDGE] - centres, axis=2)
    masks = (np.abs(away - radii) < 1).any(axis=1, keepdims=True)
    return torch.tensor(masks + random.normal(0, 0.6, masks.shape)).float(), torch.tensor(
        masks
    ).float()


def dice(probabilities: torch.Tensor, masks: torch.Tensor) -> torch.Tensor:
    return 2 * (probabilities * masks).sum() / (probabilities + masks).sum()


def train(weight: float) -> torch.nn.Module:
    """Both runs start from the same weights, and see the same images."""
    torch.manual_seed(0)
    layers = []
    for channels in ((1, 8), (8, 8), (8, 8), (8, 1)):
        layers += [torch.nn.Conv2d(*channels, 3, padding=1), torch.nn.ReLU()]
    network, random = (
        torch.nn.Sequential(*layers[:-1], torch.nn.Sigmoid()),
        np.random.default_rng(0),
    )
    optimiser = torch.optim.Adam(network.parameters(), 5e-3)
    matching = BettiMatching(superlevel=True, channel_axis=1)
    for step in range(STEPS):
        images, masks = rings(BATCH, random)
        loss = 1 - dice(probabilities := network(images), masks)
        if weight and step >= STEPS // 3:  # once the rings are roughly there
            loss = loss + weight * matching(probabilities, masks)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return network


def main() -> list[tuple[float, float]]:
    """The Dice score and the mean Betti matching error of each run, on new images."""
    torch.set_num_threads(1)
    (images, masks), results = rings(100, np.random.default_rng(1)), []
    for name, weight in (("Dice", 0), ("Dice and Betti matching", 0.01)):
        found = train(weight)(images) > 0.5
        pairs = zip(found, masks, strict=True)
        errors = [cadmus_gpu.betti_matching(*pair, superlevel=True).error for pair in pairs]
        results.append((dice(found, masks).item(), float(np.mean(errors))))
        print("{}: Dice score {:.3f}, Betti matching error {:.2f}".format(name, *results[-1]))
    return results


if __name__ == "__main__":
    main()
