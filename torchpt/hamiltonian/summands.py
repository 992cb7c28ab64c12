"""Lets one of the user's terms bind to several, each of which has a structure of its own."""

from dataclasses import dataclass

from torchpt.hamiltonian.term import BoundTerm, Ingredient


@dataclass(frozen=True)
class Summands(Ingredient):
    """The sum of `terms`. They enter H one by one, as if each had been given alone."""

    terms: tuple[BoundTerm, ...]

    @staticmethod
    def of(ingredient: Ingredient) -> tuple[Ingredient, ...]:
        """All that `ingredient` stands for."""
        return ingredient.terms if isinstance(ingredient, Summands) else (ingredient,)
