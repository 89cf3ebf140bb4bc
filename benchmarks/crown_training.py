"""Trains the crown network of core/crowns/network.py. It needs only PyTorch and NumPy, in any Python.

    python crown_training.py EXAMPLES.npz WEIGHTS.npz FOLD

The examples of that fold are left out; with -1, none are.
"""

from __future__ import annotations

import sys

import numpy as np
import torch
from torch import nn
from torch.nn import functional

_WIDTHS = (16, 24, 32, 48)
_ANSWERS = 6
_STEPS, _BATCH, _SIDE = 1800, 12, 64
_FASTEST, _WEIGHT_DECAY = 8e-3, 0.1


def _convolution(before: int, after: int) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(before, after, 3, padding=1, bias=False), nn.BatchNorm2d(after), nn.ReLU())


class CrownNetwork(nn.ModuleDict):
    """Its results are centrality, the logarithm of the radius, whether a cell is crown, and the way to the centre."""

    def __init__(self, inputs: int) -> None:
        super().__init__({"first": _convolution(inputs, _WIDTHS[0]), "last": nn.Conv2d(_WIDTHS[0], 5, 1)})
        for level, (fine, coarse) in enumerate(zip(_WIDTHS, _WIDTHS[1:])):
            self[f"down{level}"], self[f"again{level}"] = _convolution(fine, coarse), _convolution(coarse, coarse)
            self[f"narrow{level}"], self[f"up{level}"] = nn.Conv2d(coarse, fine, 1), _convolution(fine, fine)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        levels = [self["first"](inputs)]
        for level in range(len(_WIDTHS) - 1):
            levels.append(self[f"again{level}"](self[f"down{level}"](functional.avg_pool2d(levels[-1], 2))))
        values = levels.pop()
        for level in reversed(range(len(levels))):
            doubled = functional.interpolate(self[f"narrow{level}"](values), scale_factor=2.0, mode="bilinear")
            values = self[f"up{level}"](levels.pop() + doubled)
        return self["last"](values)

    def plain_arrays(self) -> dict[str, np.ndarray]:
        """Kernels by row, column, input and output, with the batch normalisation folded in."""
        arrays = {}
        for name, part in self.eval().items():
            layer = nn.utils.fuse_conv_bn_eval(part[0], part[1]) if isinstance(part, nn.Sequential) else part
            used = slice(2 if name == "last" else None)
            arrays[name] = layer.weight[used].permute(2, 3, 1, 0)
            arrays[f"{name}_bias"] = layer.bias[used]
        return {name: np.ascontiguousarray(values.detach().numpy(), np.float16) for name, values in arrays.items()}


def _square_of(example: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """From anywhere in it, mirrored at random."""
    margins = [(4 + max(_SIDE - cells, 0) // 2,) * 2 for cells in example.shape[1:]]
    example = np.pad(example, [(0, 0), *margins])
    row, column = (rng.integers(cells - _SIDE + 1) for cells in example.shape[1:])
    square = example[:, row : row + _SIDE, column : column + _SIDE].astype(np.float32)
    to_east, to_north = -3, -2
    for axis, layer in ((2, to_east), (1, to_north)):
        if rng.random() < 0.5:
            square = np.flip(square, axis)
            square[layer] *= -1
    if rng.random() < 0.5:
        square = square.transpose(0, 2, 1)
        square[[to_east, to_north]] = square[[to_north, to_east]]
    return square


def _loss(results: torch.Tensor, answers: torch.Tensor) -> torch.Tensor:
    centrality, in_crown, log_radius, to_east, to_north, weight = answers.unbind(1)

    def surprise(layer: int, answer: torch.Tensor) -> torch.Tensor:
        return functional.binary_cross_entropy_with_logits(results[:, layer], answer, reduction="none")

    def error(layer: int, answer: torch.Tensor) -> torch.Tensor:
        return functional.smooth_l1_loss(results[:, layer], answer, reduction="none", beta=0.2)

    # A small crown has few cells, so each counts for more.
    smallness = torch.exp((0.7 - log_radius) / 2)
    everywhere = 4 * (1 + in_crown * (smallness - 1).clamp(min=0)) * surprise(0, centrality) + 0.5 * surprise(
        2, in_crown
    )
    in_crowns = 2 * (0.2 + centrality) * error(1, log_radius) + error(3, to_east) + error(4, to_north)
    return (weight * (everywhere + in_crown * in_crowns * smallness)).mean()


def train(examples: list[np.ndarray], share: np.ndarray) -> CrownNetwork:
    """Each example is drawn in proportion to its `share`."""
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    network = CrownNetwork(len(examples[0]) - _ANSWERS).to(memory_format=torch.channels_last)
    optimiser = torch.optim.AdamW(network.parameters(), _FASTEST, weight_decay=_WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _FASTEST, total_steps=_STEPS, pct_start=0.1)
    for drawn in rng.choice(len(examples), (_STEPS, _BATCH), p=share / share.sum()):
        batch = torch.from_numpy(np.stack([_square_of(examples[number], rng) for number in drawn]))
        results = network(batch[:, :-_ANSWERS].contiguous(memory_format=torch.channels_last))
        optimiser.zero_grad()
        _loss(results, batch[:, -_ANSWERS:]).backward()
        optimiser.step()
        schedule.step()
    return network


if __name__ == "__main__":
    torch.set_num_threads(1)
    with np.load(sys.argv[1]) as stored:
        shares = stored["share"] * (stored["fold"] != int(sys.argv[3]))
        fitted = train([stored[f"arr_{number}"] for number in range(len(shares))], shares)
    np.savez_compressed(sys.argv[2], **fitted.plain_arrays())
