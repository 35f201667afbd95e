"""Looks for a seeded model whose solve, or its derivative, depends on how it is spelt.

python -m tests.equivalence.solves [first seed] [how many]

Each disagreement is shrunk, and printed with the numbers that bring it back.
"""

import sys
from typing import NamedTuple

import numpy as np

from tests.equivalence import spellings
from tests.equivalence.parts import FAMILIES, PARTS, spread
from tests.equivalence.spellings import FORMS, Form, Spelling

# A whole solve's error is that of a step, 1e-8, times what thousands of steps add up to.
VALUES, SLOPES = 1e-5, 1e-4
DIFFERENCES, NUDGES = 1e-3, (1e-5, 1e-7)
UNDERFLOW = 1e-289  # below which, as the manual's limits say, a value has no digits
PLAIN = Spelling()


class Case(NamedTuple):
    family: tuple
    numbers: dict


def case_of(seed):
    rng = np.random.default_rng([31415, seed])
    family = FAMILIES[seed % len(FAMILIES)]
    numbers = {"year": spread(rng, 0.3, 3), "end": rng.uniform(5, 60)}
    for part in family:
        numbers |= PARTS[part].draw(rng) | {f"{part}_on": 1.0}
    return Case(family, numbers)


def checks_of(seed):
    """Each takes a case, and returns words if it finds a disagreement."""
    rng = np.random.default_rng([27182, seed])
    clock = Spelling(tick=spread(rng, 1e-4, 1e4), origin=rng.choice([0, -17.3, 1950]))
    units = Spelling(units=rng.uniform(-12, 12))
    form = FORMS[seed // len(FAMILIES) % len(FORMS)]
    others = [
        units,
        clock,
        Spelling(span=spread(rng, 1.5, 30)),
        Spelling(max_step=2e-3),
        Spelling(form),
    ]
    checks = [lambda case, other=other: values_differ(case, other) for other in others]
    checks += [
        slopes_miss_differences,
        lambda case: slopes_differ(case, clock._replace(units=units.units), "forward"),
    ]
    if form.jit and not form.size:
        checks.append(lambda case: slopes_differ(case, PLAIN, "reverse"))
    elif form in (Form(ramp="where"), Form(idle_lag=True), Form(size=13)):
        checks.append(lambda case: slopes_differ(case, Spelling(form), "forward"))
    return checks


def values_differ(case, spelling):
    plain, other = (spellings.answer(*case, own) for own in (PLAIN, spelling))
    if plain.status != 0 or other.status != 0:
        return f"the status is {plain.status}, and {other.status} for {spelling}"
    errors = np.abs(other.values - plain.values) / (np.abs(plain.values) + UNDERFLOW / VALUES)
    error = errors.max()
    if spelling.span == 1:
        if (plain.counts != other.counts).any():
            return f"the counts are {plain.counts}, and {other.counts} for {spelling}"
        error = max(error, abs(other.payoff - plain.payoff) / (abs(plain.payoff) + 1e-300))
    return None if error <= VALUES else f"the values differ by {error:.2g} for {spelling}"


def ends_of(case):
    found = spellings.answer(*case, PLAIN)
    return np.append(found.values[-1], found.payoff), found.counts


def elasticity_error(case, found, expected):
    """Each slope counts against its own size, and against its result's over its number's."""
    moved = np.array([case.numbers[name] for name in spellings.moved_numbers(case.family)])
    sizes = np.abs(expected) + np.abs(ends_of(case)[0])[:, None] / np.maximum(np.abs(moved), 0.1)
    return np.nan_to_num(np.abs(found - expected) / (sizes + 1e-300), nan=np.inf)


def slopes_differ(case, spelling, gradient):
    plain = spellings.slopes(*case, PLAIN)
    error = elasticity_error(case, spellings.slopes(*case, spelling, gradient), plain).max()
    return None if error <= SLOPES else f"{gradient} slopes differ by {error:.2g} for {spelling}"


def slopes_miss_differences(case):
    """A slope must be near a difference of finely stepped solves, to one side or to both."""
    fine = Spelling(max_step=1e-2, rtol=1e-12)

    def at(name, change):
        numbers = case.numbers | {name: case.numbers[name] + change}
        found = spellings.answer(case.family, numbers, fine)
        return np.append(found.values[-1], found.payoff)

    def error_with(share):
        differences = []
        for name in spellings.moved_numbers(case.family):
            nudge = share * max(abs(case.numbers[name]), 1e-3)
            low, middle, high = (at(name, side * nudge) for side in (-1, 0, 1))
            differences.append(np.array([middle - low, (high - low) / 2, high - middle]) / nudge)
        errors = [elasticity_error(case, found, side) for side in np.stack(differences, -1)]
        return np.min(errors, 0).max()

    found = spellings.slopes(*case, PLAIN)
    # The first nudge is too coarse where it moves a late pulse across part of a narrow season.
    for share in NUDGES:
        if (error := error_with(share)) <= DIFFERENCES:
            return None
    return f"the slopes miss differences by {error:.2g}"


def shrunk(case, check):
    """With as few parts, and as short a span, as still show the disagreement."""
    changes = [{f"{part}_on": 0.0} for part in case.family]
    changes += [{"end": case.numbers["end"] / 2**halvings} for halvings in (1, 2, 3)]
    for change in changes:
        if check(smaller := case._replace(numbers=case.numbers | change)):
            case = smaller
    return case


def disagreement(seed):
    """Words for the first that this seed shows, or None."""
    case = case_of(seed)
    for check in checks_of(seed):
        if check(case):
            case = shrunk(case, check)
            left = [part for part in case.family if case.numbers[f"{part}_on"]]
            numbers = {name: float(x) for name, x in case.numbers.items() if np.ndim(x) == 0}
            return f"Seed {seed}, shrunk to {left}: {check(case)}.\n  {numbers}"
    return None


def main(first=0, count=2000):
    found = 0
    # One family at a time, so that its compiled code stays at hand.
    for seed in sorted(range(first, first + count), key=lambda seed: seed % len(FAMILIES)):
        if words := disagreement(seed):
            found += 1
            print(words, flush=True)
    print(f"{count} seeds, {found} disagreements")
    return found


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
