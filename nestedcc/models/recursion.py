"""Compute the conditional likelihood of sets with several cases and several controls, by recursion.

For d cases among n members with relative rates r, the denominator is B(d, n) = B(d, n - 1) + r_n B(d - 1, n - 1) (Gail,
Lubin and Rubinstein, 1981). Multiplying every r by the same factor does not change the likelihood, so the factor is
chosen to make the q = r / (1 + r) sum to d. After division by the product of the 1 + r, B(k, i) is the probability of k
successes in i independent trials with success probabilities q. So it lies between 0 and 1, and B(d, n) is at or next to
the peak of that distribution.

The information is the variance of T = sum (y - q) x, given that there are d successes y. A forward pass carries the
probability of each count of successes, and the part of T that goes with that count. A backward pass gives the
probability that the remaining trials supply the remaining successes. With p columns this takes time proportional to n d
p, whereas a recursion for the second derivatives would take n d p^2.
"""

import math

import numpy as np

from nestedcc.core.arrays import Floats, Integers
from nestedcc.core.compiled import helper, summing_kernel
from nestedcc.models.likelihood import Derivatives

# A count less likely than this cannot change any bit of a result. Skipping such counts cuts d to about sqrt(d).
_NEGLIGIBLE = 1e-40
# A larger backward table is kept only at every sqrt(n)-th row, and the rows between are computed again.
_LARGEST_TABLE = 1 << 20


def recursive_sets(matrix: Floats, edges: Integers, cases: Integers, coef: Floats) -> Derivatives:
    """Compute the log likelihood of these sets, and its derivatives.

    Set s is matrix[edges[s]:edges[s + 1]], and its first cases[s] rows are its cases.
    """
    width, longest, max_cases = matrix.shape[1], int(np.diff(edges).max()), int(cases.max())
    stride = longest if longest * max_cases <= _LARGEST_TABLE else math.isqrt(longest) + 1
    score, information, magnitude = np.zeros(width), np.zeros((width, width)), np.zeros(width)
    trials, vectors = np.empty((3, longest)), np.empty((4, width))
    checkpoints, behind = np.empty((-(-longest // stride), max_cases + 2)), np.empty((stride, max_cases + 2))
    ahead, work = np.empty((2, width + 1, max_cases + 2)), np.empty((2, max_cases + 2))
    scratch = (trials, checkpoints, behind, ahead, work, vectors)
    value = _recursive_sets(matrix, edges, cases, coef, *scratch, score, information, magnitude)
    return Derivatives(value, score, information + information.T, magnitude)


@summing_kernel
def _recursive_sets(
    matrix: Floats,
    edges: Integers,
    cases: Integers,
    coef: Floats,
    trials: Floats,
    checkpoints: Floats,
    behind: Floats,
    ahead: Floats,
    work: Floats,
    vectors: Floats,
    score: Floats,
    half_information: Floats,
    magnitude: Floats,
) -> float:
    """Run the recursion for each set, add to the last three arrays, and return the log likelihood.

    The arrays from `trials` to `vectors` are scratch space. In `checkpoints`, `behind`, `ahead` and `work`, the count k
    is at index k + 1, and index 0 stays zero. The information is `half_information` plus its transpose.
    """
    width, stride = matrix.shape[1], len(behind)
    eta, q, not_q = trials[0], trials[1], trials[2]
    centre, x, mean, earlier = vectors[0], vectors[1], vectors[2], vectors[3]
    change, rest_change = work[0], work[1]
    value = 0.0
    for s in range(len(cases)):
        rows, d = matrix[edges[s] : edges[s + 1]], cases[s]
        n = len(rows)
        for i in range(n):
            predictor = 0.0
            for j in range(width):
                predictor += rows[i, j] * coef[j]
            eta[i] = predictor
        value += _trial_probabilities(eta, n, d, q, not_q)
        _centre(rows, q, not_q, centre)

        # behind[i % stride, k + 1] is the probability that the trials after i have d - k successes.
        blocks = (n - 1) // stride + 1
        for k in range(d + 2):
            checkpoints[blocks - 1, k] = k == d + 1
        for block in range(blocks - 1, 0, -1):
            _fill_behind(checkpoints[block], behind, q, not_q, block * stride, n, d)
            _step_back(behind[0], checkpoints[block - 1], q[block * stride], not_q[block * stride], d)

        # ahead[i % 2, 0] is the probability of each count before trial i; ahead[i % 2, 1:] is its part of T.
        for j in range(width + 1):
            for k in range(d + 2):
                ahead[0, j, k] = ahead[1, j, k] = 0.0
        ahead[0, 0, 1] = 1.0
        for j in range(width):
            mean[j] = 0.0
        low, high, denominator = 1, 2, 1.0
        for i in range(n):
            if i % stride == 0:
                _fill_behind(checkpoints[i // stride], behind, q, not_q, i, n, d)
            now, after, rest = ahead[i % 2], ahead[1 - i % 2], behind[i % stride]
            success, failure = q[i], not_q[i]
            as_case = as_control = 0.0
            for k in range(np.uint64(low), np.uint64(high)):
                with_success = rest[k + np.uint64(1)] if k <= d else 0.0
                as_case += now[0, k] * with_success
                as_control += now[0, k] * rest[k]
                rest_change[k] = with_success - rest[k]
            if i == 0:
                denominator = success * as_case + failure * as_control
                value -= math.log(denominator)
            spread = success * failure / denominator
            shift = spread * (as_case - as_control)
            square = spread * (as_case * failure + as_control * success)

            first, stop = np.uint64(low), np.uint64(min(high + 1, d + 2))
            for k in range(first, stop):
                change[k] = success * failure * (now[0, k - np.uint64(1)] - now[0, k])
                after[0, k] = failure * now[0, k] + success * now[0, k - np.uint64(1)]
            for j in range(width):
                centred = rows[i, j] - centre[j]
                part, new_part = now[j + 1], after[j + 1]
                joint = 0.0
                for k in range(first, np.uint64(high)):
                    joint += part[k] * rest_change[k]
                for k in range(first, stop):
                    new_part[k] = failure * part[k] + success * part[k - np.uint64(1)] + centred * change[k]
                x[j] = centred
                earlier[j] = spread * joint + 0.5 * square * centred
                mean[j] += shift * centred
                score[j] += ((failure if i < d else -success) - shift) * centred
                magnitude[j] += square * centred * centred
            for j in range(width):
                for m in range(width):
                    half_information[j, m] += x[j] * earlier[m]
            low, high = _trim(ahead, 1 - i % 2, low, min(high + 1, d + 2), d + 1 - (n - 1 - i))
        for j in range(width):
            for m in range(width):
                half_information[j, m] -= 0.5 * mean[j] * mean[m]
    return value


@helper
def _trial_probabilities(eta: Floats, n: int, d: int, q: Floats, not_q: Floats) -> float:
    """Fill q so that it sums to d, to within 0.1, and return the log probability of the observed cases."""
    smallest = largest = eta[0]
    average = 0.0
    for i in range(n):
        smallest, largest = min(smallest, eta[i]), max(largest, eta[i])
        average += eta[i] / n
    odds = math.log(d / (n - d))
    low, high, tilt = odds - largest, odds - smallest, odds - average
    # Newton's method, which falls back on bisection; 2,200 halvings exhaust the range of a double.
    for _ in range(2200):
        excess, slope = -float(d), 0.0
        for i in range(n):
            small = math.exp(-abs(eta[i] + tilt))
            likelier, rarer = 1 / (1 + small), small / (1 + small)
            q[i], not_q[i] = (likelier, rarer) if eta[i] + tilt >= 0 else (rarer, likelier)
            excess += q[i]
            slope += likelier * rarer
        low, high = (tilt, high) if excess < 0 else (low, tilt)
        proposal = tilt - excess / slope
        if not low < proposal < high:
            proposal = 0.5 * (low + high)
        if not (abs(excess) > 0.1 and low < proposal < high):
            break
        tilt = proposal
    observed = 0.0
    for i in range(n):
        signed = eta[i] + tilt if i < d else -(eta[i] + tilt)
        observed += min(signed, 0.0) + math.log(max(q[i], not_q[i]))
    return observed


@helper
def _centre(rows: Floats, q: Floats, not_q: Floats, centre: Floats) -> None:
    """Fill `centre` with the mean of the rows, weighted by q (1 - q).

    Any centre gives the same result in theory. The mean of the members whose outcome is uncertain loses least
    precision.
    """
    weight = 1e-300
    for j in range(len(centre)):
        centre[j] = 0.0
    for i in range(len(rows)):
        weight += q[i] * not_q[i]
        for j in range(len(centre)):
            centre[j] += q[i] * not_q[i] * rows[i, j]
    for j in range(len(centre)):
        centre[j] /= weight


@helper
def _fill_behind(checkpoint: Floats, behind: Floats, q: Floats, not_q: Floats, start: int, n: int, d: int) -> None:
    """Fill the block of the backward table that begins at trial `start`. `checkpoint` is the block's last row."""
    size = min(len(behind), n - start)
    for k in range(d + 2):
        behind[size - 1, k] = checkpoint[k]
    for i in range(size - 1, 0, -1):
        _step_back(behind[i], behind[i - 1], q[start + i], not_q[start + i], d)


@helper
def _step_back(later: Floats, earlier: Floats, success: float, failure: float, d: int) -> None:
    """Compute one row of the backward table from the row after it."""
    for k in range(d + 1):
        probability = failure * later[k] + success * later[k + 1]
        earlier[k] = probability if probability > _NEGLIGIBLE else 0.0
    earlier[d + 1] = failure * later[d + 1] if later[d + 1] > _NEGLIGIBLE else 0.0


@helper
def _trim(ahead: Floats, side: int, low: int, high: int, fewest: int) -> tuple[int, int]:
    """Narrow the range of counts to those that are not negligible and can still reach d.

    The counts that are dropped are set to zero in both halves of `ahead`.
    """
    while high - low > 1:
        if low < fewest or ahead[side, 0, low] < _NEGLIGIBLE:
            dropped = low
            low += 1
        elif ahead[side, 0, high - 1] < _NEGLIGIBLE:
            high -= 1
            dropped = high
        else:
            break
        for j in range(ahead.shape[1]):
            ahead[0, j, dropped] = ahead[1, j, dropped] = 0.0
    return low, high
