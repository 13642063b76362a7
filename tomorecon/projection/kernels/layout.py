"""Moving data between the callers' layout and the kernels'."""

from typing import TypeAlias

import numpy as np

from tomorecon.arrays import Array
from tomorecon.machine.compiled import kernel
from tomorecon.machine.threads import spread
from tomorecon.projection.kernels.simd import TILE, aligned_empty, transpose_tile

LANES = 16  # slices that travel through the stack kernels together: one cache line of float32
COPY_COST = 8  # moving one value costs about as much as this many pixel updates

Walk: TypeAlias = tuple[int, int, int]  # first element, step between blocks, step between rows


@kernel
def transpose(target: Array, to: Walk, source: Array, at: Walk, shape: tuple[int, int, int], add: bool) -> None:
    """Transpose ``shape = (blocks, rows, columns)`` from flat `source` into flat `target`, or add them to it.

    ``target[to[0] + b * to[1] + i * to[2] + j] = source[at[0] + b * at[1] + j * at[2] + i]``
    """
    blocks, rows, columns = shape
    for block in range(blocks):
        for top in range(0, rows, TILE):
            for left in range(0, columns, TILE):
                there = to[0] + block * to[1] + top * to[2] + left
                here = at[0] + block * at[1] + left * at[2] + top
                if top + TILE <= rows and left + TILE <= columns:
                    transpose_tile(target, there, to[2], source, here, at[2], add)
                    continue
                for j in range(min(TILE, columns - left)):
                    for i in range(min(TILE, rows - top)):
                        index = np.uint64(there + i * to[2] + j)  # unsigned: no test for a negative index
                        value = source[np.uint64(here + j * at[2] + i)]
                        target[index] = target[index] + value if add else value


def interleave(stack: Array, lanes: int, threads: int) -> Array:
    """Return `stack` [slice, ...] as flat [..., lane], with zeros in the lanes that it does not fill."""
    if lanes == 1:
        return stack.reshape(-1)
    count, size = len(stack), stack[0].size
    packed, flat = aligned_empty(size * lanes, stack.dtype), stack.reshape(-1)

    def task(start: int, stop: int) -> None:
        if count < lanes:
            packed[start * lanes : stop * lanes] = 0
        transpose(packed, (start * lanes, 0, lanes), flat, (start, 0, size), (1, stop - start, count), False)

    spread(task, size, threads, COPY_COST * packed.size, TILE)
    return packed


def deinterleave(packed: Array, lanes: int, stack: Array, start: int, stop: int) -> None:
    """Write flat `packed` [element, lane] to the elements from `start` to `stop` of each slice of `stack`."""
    shape = (1, len(stack), stop - start)
    transpose(stack.reshape(-1), (start, 0, stack[0].size), packed, (0, 0, lanes), shape, False)


def batches(count: int, fewest: int) -> list[tuple[slice, int]]:
    """Cut `count` slices into ``(slices, lanes)``. A rest of fewer than `fewest` goes one slice at a time."""
    packed = count if count % LANES >= fewest else count - count % LANES
    together = [(slice(start, start + LANES), LANES) for start in range(0, packed, LANES)]
    return together + [(slice(start, start + 1), 1) for start in range(packed, count)]


def odd_lines(length: int) -> int:
    """Round up to an odd number of cache lines. Rows a power of two apart would evict each other."""
    return (-(-length // 16) | 1) * 16
