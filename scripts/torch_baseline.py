"""PSA-GML in eager Torch, one channel at a time, with the shipped weights: the benchmark's yardstick."""

import math
from typing import Any

import torch
from torch import Tensor

import psagml

PAPER = psagml.PsaGml()


def _network(params: dict[str, Any]) -> tuple[torch.nn.LSTMCell, Tensor, Tensor]:
    tensors = {name: torch.tensor(array) for name, array in params.items()}
    cell = torch.nn.LSTMCell(1, tensors["readout"].shape[1]).requires_grad_(False)
    cell.weight_ih.copy_(tensors["input_kernel"])
    cell.weight_hh.copy_(tensors["hidden_kernel"])
    cell.bias_ih.copy_(tensors["bias"][:, 0])
    cell.bias_hh.zero_()
    return cell, PAPER.output_scale * tensors["readout"][0], PAPER.output_scale * tensors["readout_bias"][0]


NETWORKS = [_network(PAPER.params[block]) for block in ("surface", "precoder")]


class Channel:
    """One realization with equal weights, at unit power and noise."""

    def __init__(self, problems: psagml.Problem, index: int) -> None:
        self.G = torch.tensor(problems.G[index]) * math.sqrt(problems.power / problems.noise_power)
        self.H_t, self.H_r = torch.tensor(problems.H_t[index]), torch.tensor(problems.H_r[index])

    def gains(self, split: Tensor, phases: Tensor) -> Tensor:
        """A Aᴴ, for a split (..., 1, N) and phases (..., 2, N)."""
        v_t, v_r = torch.polar(torch.cat([split.cos(), split.sin()], -2), phases).split(1, -2)
        A = torch.cat([self.H_t * v_t, self.H_r * v_r], -2) @ self.G
        return A @ A.mH


def _wsr(gains: Tensor, X: Tensor) -> Tensor:
    """The mean rate under W = Aᴴ X at full power. Scaling W to that power is as scaling the noise by ‖W‖²."""
    amplitudes = gains @ X
    spent = (X.conj() * amplitudes).real.sum((-2, -1))
    heard = torch.view_as_real(amplitudes).square().sum(-1)
    total = heard.sum(-1) + spent[..., None]
    return torch.log2(total / (total - heard.diagonal(0, -2, -1))).mean(-1)


def _swarm(channel: Channel) -> Tensor:
    """The swarm's best particle, (3, N): the split, and the two sides' phases."""

    def fitness(particles: Tensor) -> Tensor:
        gains = channel.gains(particles[:, :1], particles[:, 1:])
        return _wsr(gains, torch.linalg.inv_ex(gains).inverse).nan_to_num(0)

    upper = math.pi * torch.tensor([[0.5], [2], [2]])
    place, speed = torch.rand(2, PAPER.particles, 3, len(channel.G))
    position, velocity = place * upper, (0.2 * speed - 0.1) * upper
    memory, record = position, fitness(position)
    for own, social in torch.rand(PAPER.iterations, 2, *position.shape):
        to_own_best, to_leader = memory - position, memory[record.argmax()] - position
        pull = PAPER.cognitive * own * to_own_best + PAPER.social * social * to_leader
        velocity = PAPER.inertia * velocity + pull
        position = (position + velocity).clamp(torch.zeros(()), upper)
        values = fitness(position)
        memory, record = position.where((values > record).view(-1, 1, 1), memory), record.maximum(values)
    return memory[record.argmax()]


def solve(channel: Channel) -> float:
    """The best WSR found."""
    particle = _swarm(channel)
    X = torch.view_as_real(torch.linalg.inv(channel.gains(particle[:1], particle[1:])))
    xi = [torch.cat([torch.logit(particle[:1] * 2 / math.pi, 1e-4), particle[1:]]), X * 10 / X.abs().max()]
    memories: list[Any] = [None, None]
    values = []
    for _ in range(PAPER.steps):
        surface, X = (block.requires_grad_() for block in xi)
        value = _wsr(channel.gains(surface[:1].sigmoid() * (math.pi / 2), surface[1:]), torch.view_as_complex(X))
        values.append(value.item())
        for n, gradient in enumerate(torch.autograd.grad(value, xi)):
            cell, readout, bias = NETWORKS[n]
            memories[n] = cell(gradient.abs().log1p().copysign(gradient).reshape(-1, 1), memories[n])
            xi[n] = xi[n].detach() + torch.addmv(bias, memories[n][0], readout).view(gradient.shape)
    return max(values)
