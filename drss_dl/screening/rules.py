"""The rules, in the order in which they are tried. Each hands proposals to its checker."""

from functools import partial

from drss_dl._support.errors import unknown_name
from drss_dl._support.targets import TUBE
from drss_dl.screening.plan import Attempt, Rule
from drss_dl.screening.proof import absorption
from drss_dl.screening.proof.level_set.blocks import BlockBound
from drss_dl.screening.search.absorption import propose_absorption
from drss_dl.screening.search.effort import NARROW
from drss_dl.screening.search.group.directions import search_for_directions
from drss_dl.screening.search.group.fences import search_for_fences
from drss_dl.screening.search.group.samples import search_for_samples, worthwhile_share
from drss_dl.screening.search.group.vertices import corners_work
from drss_dl.screening.search.level_set import rounds
from drss_dl.screening.search.level_set.blocks import bound_by_blocks
from drss_dl.screening.search.level_set.directions import enclose_by_level_set
from drss_dl.screening.search.level_set.halves import is_promising, propose_cut, solve_center
from drss_dl.screening.search.pairs import rectangles
from drss_dl.screening.search.response import propose_response
from drss_dl.shifts.base import own_pulls
from drss_dl.shifts.groups import plain_groups

VERY_WIDE = 512  # with more, absorption is the likelier to succeed, and far the cheaper
MANY = 6  # problems, from which it pays to load the compiled search for narrow rows too
MOST_FACTORS = 5  # that move, for cells
MOST_REGRESSION_FACTORS = 3  # its rows crowd the margin, so with more, blocks prove more sooner
MAX_CUTS = 2  # halvings of the groups' ranges, one within another
SMALL_RANGE = 2  # of factors, within which the squared hinge gains more by pulls than by blocks
SLIGHT_GAIN = 1.5e-4  # of about all the task's samples: not worth a round in one of many problems
STRAGGLERS = 0.01  # the share of the samples that is not worth another rule
HARMFUL = 0.5  # the median fall of a margin, from which a premise is too wide for a scan


def _wide(at: Attempt, width: int = NARROW) -> bool:
    return len(at.anchor.beta) > width


def _at_most_factors(at: Attempt, count: int = MOST_FACTORS) -> bool:
    count = min(count, MOST_REGRESSION_FACTORS) if at.anchor.loss.name == TUBE else count
    return at.anchor.groups is not None and len(at.anchor.groups.moving) <= count


def _searches(at: Attempt) -> bool:
    return not (at.directions and at.directions.is_rough)


def _has_groups(at: Attempt) -> bool:
    return _searches(at) and plain_groups(at.anchor.shift) is not None


def _paper_may_prove(at: Attempt) -> bool:
    """The paper's radius exceeds this one, which often spares its eigendecomposition."""
    anchor = at.anchor
    reach = anchor.norms * (0.99 * anchor.image.radius / anchor.lam)
    return bool(at.directions or (at.wanted & (reach < anchor.room)).any())


def _has_pair_of_factors(at: Attempt) -> bool:
    """The rectangles' search holds every row inside the margin, and a regression has too many."""
    return _at_most_factors(at, 2) and at.anchor.loss.name != TUBE


def _suits_rectangles(at: Attempt) -> bool:
    few = len(at.wanted) <= rectangles.MAX_ROWS
    if not (_has_pair_of_factors(at) and (few or not at.directions)):
        return False
    return _wide(at) or not rectangles.is_stiff(at.anchor)


def _by_rectangles(at: Attempt) -> bool:
    goal, width = at.directions, len(at.anchor.beta)
    limits = (goal.precision, goal.most_vertices(width, at.problems)) if goal else ()
    if (found := rectangles.propose_mesh(at.anchor, at.left, at.budget, *limits)) is None:
        return False
    at.optima.by_rectangles(found.mesh)
    at.wanted = at.wanted & ~found.crossing
    at.optima.discard("sphere")
    # Rows that it did not watch may have spoilt the mesh, which only the checker can tell.
    is_whole = at.left.sum() - found.given_up < STRAGGLERS * len(at.wanted)
    return bool(goal or _wide(at) or (found.finished and is_whole))


def _suits_response(at: Attempt) -> bool:
    """Among many narrow problems, it spares the easy ones a level set."""
    many = at.problems >= MANY and not at.directions
    return _searches(at) and (_wide(at) or many) and not _has_pair_of_factors(at)


def _by_response(at: Attempt) -> bool:
    anchor, (n, d), before = at.anchor, at.anchor.rows.shape, at.left.sum()
    if (proposal := propose_response(anchor, at.budget)) is None:
        return False
    at.optima.by_response(proposal)
    if at.directions and at.directions.scanned:  # which must hold each row that a premise does not
        fall = anchor.margins - at.optima.enclosed().least_in_premises(anchor.rows)
        if fall.median() > HARMFUL:
            at.optima.discard("response")
    # After this, or with fewer rows than columns, the slower rules add little.
    well = at.left.sum() < before / 2
    return _wide(at) and ((at.problems > 1 and n < d) or (at.problems >= MANY and bool(well)))


def _enclose_by_cells(at: Attempt) -> bool:
    assert at.directions is not None
    if (room_used := at.directions.room_used) is not None:
        used = partial(room_used, at.anchor.problem)
        return search_for_fences(at.optima.by_cells(along_rays=True), used, at.budget)
    tree = at.optima.by_cells(along_rays=False)  # so that each vertex is itself covered
    if done := search_for_directions(tree, at.directions, at.problems, at.budget) or _wide(at):
        at.optima.discard("sphere")
    return done


def _by_cells(at: Attempt) -> bool:
    wanted = at.left
    at.wanted, hopeless = search_for_samples(at.optima.by_cells(along_rays=True), wanted, at.budget)
    if hopeless and _wide(at):  # these know less of the groups than cells do
        at.tried |= {"pulls", "level_set"}
    # Where cells have proven most, the other rules do not reach the rest.
    if at.left.sum() < (wanted & at.wanted).sum() / 2:
        return True
    # A few stragglers are not worth a search of their own.
    return bool(at.left.sum() <= max(int(wanted.sum()), len(wanted) / 10) / 10)


def _absorbs(at: Attempt, width: int = NARROW) -> bool:
    return _searches(at) and _wide(at, width) and absorption.applies(at.anchor)


def _by_absorption(at: Attempt) -> None:
    if (proposal := propose_absorption(at.anchor, at.budget)) is not None:
        at.optima.by_absorption(proposal)


def _may_halve(at: Attempt) -> bool:
    affordable = not at.directions or at.problems < MANY
    return _has_groups(at) and not _wide(at) and at.depth < MAX_CUTS and affordable


def _by_halves(at: Attempt) -> None:
    left, names = at.left, {"sphere", "halves", "blocks", "pulls"}
    cut = propose_cut(at.anchor, ~left if at.directions else left)
    parts = at.optima.by_halves(*cut, partial(solve_center, at.anchor)) if cut else ()
    rules = [rule for rule in at.rules if rule.name in names]
    for part in reversed(parts):  # the upper half is the harder, and leaves the other less
        part.by_sphere()
        own = Attempt(part, left, at.budget, at.problems, at.directions, at.depth + 1, {"sphere"})
        own.follow(rules)
        left, at.tried = left & part.settled(), at.tried | names
        at.enclosed = own.enclosed and (at.enclosed or part is parts[-1])


def _by_level_set(at: Attempt, rule: str, blocks: BlockBound | None = None) -> None:
    wanted, inequality = at.left, rounds.Inequality(blocks, by_pulls=rule == "pulls")
    proof = at.optima.by_level_set(rule)
    if at.directions:
        at.enclosed = enclose_by_level_set(proof, at.budget, inequality)
    else:
        hasty = rule == "level_set" and at.problems >= MANY and not _wide(at)
        least_gain = SLIGHT_GAIN * len(wanted) * at.problems**0.5 if hasty else 0
        rounds.search_level_sets(proof, wanted, at.budget, inequality, least_gain)


def _by_blocks(at: Attempt) -> None:
    if (blocks := bound_by_blocks(at.anchor, at.budget)) is not None:
        _by_level_set(at, "blocks", blocks)


def _pulls_may_hold(at: Attempt) -> bool:
    anchor = at.anchor
    if not _searches(at) or own_pulls(anchor.shift, anchor.nominal, anchor.rows[:, :1]) is None:
        return False
    return bool(_wide(at) or at.directions or is_promising(anchor))


def _pulls_come_first(at: Attempt) -> bool:
    anchor = at.anchor
    low, high = anchor.shift.bounds(anchor.nominal)
    return bool(
        anchor.loss.dual_curvature and (high <= SMALL_RANGE * low).all() and _pulls_may_hold(at)
    )


_by_pulls = partial(_by_level_set, rule="pulls")

RULES = (
    Rule("paper", "closed", _paper_may_prove, lambda at: at.optima.by_paper()),
    Rule("sphere", "closed", lambda at: True, lambda at: at.optima.by_sphere()),
    # `Tally.record_unmoved` checks all the pairs of a task at once.
    Rule("unmoved", "together", lambda at: False, lambda at: None),
    Rule("rectangles", "quick", _suits_rectangles, _by_rectangles, rectangles.least_work),
    Rule("response", "quick", _suits_response, _by_response),
    Rule("cells", "slow", lambda at: at.directions and _at_most_factors(at), _enclose_by_cells),
    Rule("cells", "slow", _at_most_factors, _by_cells, corners_work, share=worthwhile_share),
    Rule("absorption", "slow", partial(_absorbs, width=VERY_WIDE), _by_absorption, until=0.5),
    Rule("halves", "slow", _may_halve, _by_halves, rounds.least_work, until=0.1),
    Rule("pulls", "slow", _pulls_come_first, _by_pulls, rounds.least_work, until=0.1),
    Rule("blocks", "slow", _has_groups, _by_blocks, rounds.least_work, until=0.1),
    Rule("pulls", "slow", _pulls_may_hold, _by_pulls, rounds.least_work, until=0.1),
    Rule(
        "level_set",
        "slow",
        _searches,
        partial(_by_level_set, rule="level_set"),
        rounds.least_work,
        until=0.5,
    ),
    Rule("absorption", "slow", _absorbs, _by_absorption, until=0.5),
)
CHOICES = {"paper": RULES[:1], "sphere": RULES[:2], "best": RULES}


def check_rule(rule: str) -> str:
    if not isinstance(rule, str) or rule not in CHOICES:
        raise unknown_name("rule", rule, CHOICES)
    return rule
