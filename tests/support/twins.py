"""Slow, obvious versions of the kernels."""

import math


def p_value(reference, score, draw):
    above, equal = sum(other > score for other in reference), sum(other == score for other in reference)
    return (above + draw * (equal + 1)) / (len(reference) + 1)


def aci_levels(p_values, alpha, gamma):
    """The level after each outcome, and whether that outcome was missed."""
    level, path = alpha, []
    for p in p_values:
        missed = p <= level
        level += gamma * (alpha - missed)
        path.append((level, missed))
    return path


def threshold(scores, level):
    rank = math.ceil(round((len(scores) + 1) * (1 - level), 8))
    return 0.0 if rank < 1 else 1.0 if rank > len(scores) else sorted(scores)[rank - 1]


def smoothed_shares(current, reference):
    used = [(now, before) for now, before in zip(current, reference, strict=True) if now or before]
    return [[(count + 0.5) / (sum(side) + len(used) / 2) for count in side] for side in zip(*used, strict=True)]


def psi(current, reference):
    return sum((a - e) * math.log(a / e) for a, e in zip(*smoothed_shares(current, reference), strict=True))


def expected_auc(pd, chance):
    ranked = pairs = 0.0
    for i in range(len(pd)):
        for j in range(len(pd)):
            if i != j:
                weight = chance[i] * (1 - chance[j])
                pairs += weight
                ranked += weight * (1 if pd[i] > pd[j] else 0.5 if pd[i] == pd[j] else 0)
    return ranked / pairs if pairs > 1e-9 else math.nan
