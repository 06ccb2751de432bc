"""Rounds merged weights to 16 bits without losing what training added to them."""

from typing import Any

import torch

_PIECE = 2**22


def rounded(model: Any, dtype: torch.dtype) -> Any:
    """The given float32 model on the CPU, in `dtype`. The same weights always round alike.

    Training moves most weights by less than the step between two bfloat16 numbers, so rounding to the nearest would
    undo the update, or give all of it to the expert with the largest share. Here a weight goes to either neighbour,
    with chances that keep its mean.
    """
    if dtype != torch.float32:
        generator = torch.Generator().manual_seed(0)
        for weight in model.parameters():
            weight.data = weight.data.contiguous()
            for piece in weight.data.view(-1).split(_PIECE):
                nearest = piece.to(dtype)
                rest = piece - nearest
                other = nearest.nextafter(torch.full_like(nearest, torch.inf).copysign(rest).to(dtype))
                chance = rest / (other.float() - nearest)
                piece.copy_(torch.where(torch.rand(len(piece), generator=generator) < chance, other, nearest))
    return model.to(dtype)
