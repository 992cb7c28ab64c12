"""Subgroups of a crystal's motions. Each group here is a list that starts with the identity."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchpt.basis.crystal_basis import Operation


def motion(operation: Operation) -> tuple[bytes, int]:
    """What tells it from the others: its rotation, and where it takes the first atom."""
    return operation.rotation.astype(np.int64).tobytes(), int(operation.sites[0])


def _table(group: Sequence[Operation]) -> np.ndarray:
    """The index of each product."""
    codes = {motion(x): n for n, x in enumerate(group)}
    rows = (
        [Operation(a.rotation @ b.rotation, a.translation, a.sites[b.sites]) for b in group]
        for a in group
    )
    return np.array([[codes[motion(x)] for x in row] for row in rows])


def coset_chain(group: Sequence[Operation]) -> Iterator[list[Operation]]:
    """One operation of each left coset, for ever larger subgroups in the next.

    Taking the mean over each list in turn takes that over the group, with few images at a time.
    """
    table, subgroup = _table(group), np.zeros(1, int)

    def generated(members: np.ndarray) -> np.ndarray:
        products = np.unique(table[np.ix_(members, members)])
        return members if len(products) == len(members) else generated(products)

    while len(others := np.setdiff1d(np.arange(len(group)), subgroup)):
        larger = min((generated(np.append(subgroup, x)) for x in others), key=len)
        yield [group[n] for n in np.unique(table[np.ix_(larger, subgroup)].min(1))]
        subgroup = larger


def commuting_involutions(group: Sequence[Operation], most: int = 4) -> list[Operation]:
    """Up to `most` operations of order two that commute. None is a product of the others."""
    table, members, found = _table(group), np.zeros(1, int), []
    for n in np.flatnonzero(table.diagonal() == 0).tolist():
        if n not in members and (table[n, members] == table[members, n]).all():
            members = np.append(members, table[n, members])
            found.append(group[n])
    return found[:most]
