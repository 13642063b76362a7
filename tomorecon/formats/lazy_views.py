"""A stored array seen another way: mirrored, with its axes reordered or split, or with its values converted."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from tomorecon.arrays import Array
from tomorecon.formats.storage import Index, Stored

Choice = tuple[int | None, ...]  # for each axis the one entry to take, or None to keep it


class Lens(Stored):
    """An array that is read through `stored`, and keeps its files and notes."""

    def __init__(self, stored: Stored, shape: Sequence[int] = (), decoded: Sequence[int] = ()) -> None:
        super().__init__(shape or stored.shape, stored.dtype, stored.files, decoded or stored.decoded)
        self.stored, self.notes, self.inverted_from = stored, stored.notes, stored.inverted_from


class Flipped(Lens):
    """An array that runs backwards along some `axes`."""

    def __init__(self, stored: Stored, axes: Sequence[int]) -> None:
        super().__init__(stored)
        self.axes = tuple(axis % len(self.shape) for axis in axes)

    def read(self, index: Index) -> Array:
        parts = list(index)
        for axis in self.axes:
            if wanted := range(self.shape[axis] - 1, -1, -1)[index[axis]]:
                parts[axis] = slice(wanted[-1], wanted[0] + 1, -wanted.step)
        return np.flip(self.stored.read(tuple(parts)), self.axes)


class Permuted(Lens):
    """An array with its axes in another `order`, as `numpy.transpose` takes it. By default they are reversed."""

    def __init__(self, stored: Stored, order: Sequence[int] = ()) -> None:
        order = order or range(len(stored.shape))[::-1]
        super().__init__(stored, [stored.shape[axis] for axis in order], [stored.decoded[axis] for axis in order])
        self.order = tuple(order)

    def read(self, index: Index) -> Array:
        inner = tuple(index[self.order.index(axis)] for axis in range(len(index)))
        return self.stored.read(inner).transpose(self.order)


class Folded(Lens):
    """A stack of images whose first axis stands for several, of these `lengths`."""

    def __init__(self, stored: Stored, lengths: Sequence[int]) -> None:
        assert math.prod(lengths) == stored.shape[0]
        outer = lengths if stored.decoded[0] > 1 else [1] * len(lengths)
        super().__init__(stored, (*lengths, *stored.shape[1:]), (*outer, *stored.decoded[1:]))

    def read(self, index: Index) -> Array:
        ranges = [range(length)[part] for length, part in zip(self.shape, index, strict=True)]
        out = np.empty([len(each) for each in ranges], self.dtype)
        if not out.size:
            return out
        # Along any one axis the planes are evenly spaced, so the longest makes for the fewest reads.
        along = int(np.argmax(out.shape[:-2]))
        step = ranges[along].step * math.prod(self.shape[along + 1 : -2])
        numbers = np.ravel_multi_index(np.ix_(*ranges[:-2]), self.shape[:-2])
        numbers, target = np.moveaxis(numbers, along, -1), np.moveaxis(out, along, -3)
        for place in np.ndindex(numbers.shape[:-1]):
            run = slice(int(numbers[place][0]), int(numbers[place][-1]) + 1, step)
            target[place] = self.stored.read((run, *index[-2:]))
        return out


class Converted(Lens):
    """An array whose values pass through `convert`, which must be picklable, and become `dtype`."""

    def __init__(self, stored: Stored, convert: Callable[[Array], Array], dtype: DTypeLike) -> None:
        super().__init__(stored)
        self.convert, self.dtype = convert, np.dtype(dtype)

    def read(self, index: Index) -> Array:
        with np.errstate(all="ignore"):  # what overflows is a bad pixel, and is counted later
            return self.convert(self.stored.read(index)).astype(self.dtype, copy=False)


class Chosen(Lens):
    """An array with some of its axes held at one entry."""

    def __init__(self, stored: Stored, choice: Choice) -> None:
        kept = [axis for axis, at in enumerate(choice) if at is None]
        shape, decoded = ([values[axis] for axis in kept] for values in (stored.shape, stored.decoded))
        super().__init__(stored, shape, decoded)
        self.choice = choice

    def matched(self, reference: Stored, axes: tuple[str, ...]) -> Stored:
        return self.stored.matched(reference, axes)

    def read(self, index: Index) -> Array:
        parts = iter(index)
        values = self.stored.read(tuple(next(parts) if at is None else slice(at, at + 1) for at in self.choice))
        return values.squeeze(tuple(axis for axis, at in enumerate(self.choice) if at is not None))
