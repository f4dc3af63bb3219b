"""A point's discrete choices, for the local search: the elements' sides and phase levels, and `Choice` variables."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from psagml.methods.general.coordinates import Coordinates
from psagml.model.choices import Choice
from psagml.optim.multistart import DiscreteChoices, across_lanes
from psagml.optim.multistart.landscape import Points


class _DiscreteBlock(NamedTuple):
    """As `DiscreteChoices`, for one block. A site is one element of the surface, or one entry of a `Choice`."""

    name: str
    rounded: Callable[[Array], Array]
    sites: int
    alternatives: int
    changed: Callable[[Array, Array, Array], Array]


def _block_of_choice(name: str, choice: Choice, size: int) -> _DiscreteBlock:
    def on_flat_block(function: Callable[..., Array]) -> Callable[..., Array]:
        return lambda block, *more: across_lanes(function)(block.reshape(size, -1), *more).reshape(block.shape)

    sites = size // choice.options
    return _DiscreteBlock(
        name, on_flat_block(choice.rounded), sites, choice.alternatives, on_flat_block(choice.changed)
    )


def _discrete_blocks(coordinates: Coordinates) -> list[_DiscreteBlock]:
    surface, blocks = coordinates.surface, []
    if surface is not None and surface.hardware.discrete:
        blocks.append(
            _DiscreteBlock("surface", surface.rounded, surface.elements, surface.alternatives, surface.changed)
        )
    for name, choice in coordinates.choices.items():
        blocks.append(_block_of_choice(f".{name}", choice, coordinates.blocks[f".{name}"].size))
    return blocks


def discrete_choices(coordinates: Coordinates) -> DiscreteChoices | None:
    """All the discrete choices that are searched, or None. Sites are numbered through the blocks in turn."""
    blocks = _discrete_blocks(coordinates)
    if not blocks:
        return None

    def rounded(points: Points) -> Points:
        for block in blocks:
            points = coordinates.with_block(points, block.name, block.rounded)
        return points

    def changed(points: Points, sites: Int[Array, " lanes"], alternatives: Int[Array, " lanes"]) -> Points:
        for block in blocks:
            own_sites, own_alternatives = jnp.clip(sites, 0, block.sites - 1), alternatives % block.alternatives
            change = functools.partial(_changed_block, block.changed, own_sites, own_alternatives)
            points = jnp.where((sites == own_sites)[None], coordinates.with_block(points, block.name, change), points)
            sites -= block.sites
        return points

    alternatives = max(block.alternatives for block in blocks)
    return DiscreteChoices(rounded, sum(block.sites for block in blocks), alternatives, changed)


def _changed_block(
    changed: Callable[[Array, Array, Array], Array], sites: Array, alternatives: Array, block: Array
) -> Array:
    return changed(block, sites, alternatives)
