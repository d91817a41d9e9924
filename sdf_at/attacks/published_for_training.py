"""The published SDF(∞, 1) in few model calls, for training examples.

It takes the steps of `Published`. But each image goes through its rounds at its own pace, so one
call serves the DeepFool steps of some images and the projections of others. No call has more rows
than the batch, so it needs no more memory.
"""

from dataclasses import replace

import torch
from torch import Tensor

from sdf_at._core.norms import choose_rows, project_onto_normal
from sdf_at.attacks.steps.boundary import DEEPFOOL_NEWTON_STEPS, MOST_DEEPFOOL_STEPS, boundary_at
from sdf_at.attacks.steps.line_search import BestExamples
from sdf_at.attacks.steps.problem import Probe, Problem

# A step aims to gain at least this fraction of the clean margin, or the last few images would take
# many to cross. A line search takes back the excess, to within the same fraction.
_TOLERANCE, _MOST_TOLERANCE = 0.005, 0.5
# A class is dropped if, by its gradient at the image, its boundary is this many times as far as
# the nearest.
_TOO_FAR = 1.5
# Images are repeated, each copy for another class, while the copies fill this much of a batch.
_FRACTION_FOR_COPIES = 0.25


def published_perturbation(
    problem: Problem, iterations: int, overshoot: float, candidates: int, line_search: bool
) -> Tensor:
    """Each image's last point, fooled or not, and zero for a misclassified image.

    That point lies at nearly twice the distance. `line_search` pulls it back onto the boundary.
    """
    problem = replace(problem, allows_for_rounding=False)
    perturbation, logits = torch.zeros_like(problem.origin), problem.logits_at(problem.origin)
    rows = (~problem.at_goal(logits)).nonzero().squeeze(1)
    if len(rows):
        search = _Search(problem.subset(rows), logits[rows], candidates, len(logits))
        perturbation[rows] = search.run(iterations, overshoot, line_search)
    return problem.clip(perturbation)


class _Search:
    def __init__(self, problem: Problem, logits: Tensor, candidates: int, batch_size: int) -> None:
        self._problem, self._candidates = problem, min(candidates, logits.shape[1] - 1)
        self._rows_for_copies = int(_FRACTION_FOR_COPIES * batch_size)
        self._clean_margin = problem.margin(logits)
        # In half precision, a margin below the logits' rounding is noise, which no step closes.
        self._noise = torch.finfo(logits.dtype).eps * logits.float().abs().amax(1)
        self._tolerance = (self._noise / -self._clean_margin).clamp(_TOLERANCE, _MOST_TOLERANCE)
        self._slopes = problem.origin.new_full(logits.shape, torch.nan)  # ‖∇f‖ at the image.

    def run(self, iterations: int, overshoot: float, line_search: bool) -> Tensor:
        problem, margin = self._problem, self._clean_margin.clone()
        best = BestExamples(problem, self._clean_margin)
        point, round_start = torch.zeros_like(problem.origin), torch.zeros_like(problem.origin)
        rounds, steps = torch.zeros_like(problem.classes), torch.zeros_like(problem.classes)
        rows = torch.arange(len(point), device=point.device)
        while len(rows):
            part, here, start = problem.subset(rows), point[rows], round_start[rows]
            copies = max(min(self._rows_for_copies // len(rows), self._candidates), 1)
            probe = Probe(problem.subset(rows.repeat(copies)), here.repeat(copies, 1))
            margin[rows] = part.margin(probe.logits[: len(rows)])
            if line_search:
                best.offer(point, problem.distance(point), margin)
            is_short, is_in_round = margin[rows] <= 0, steps[rows] > 0
            goes_on = is_in_round | (is_short & (rounds[rows] < iterations))
            if not goes_on.any():
                break
            takes_step = goes_on & is_short & (steps[rows] < MOST_DEEPFOOL_STEPS)
            step, normal = self._deepfool_step(probe, rows, here, takes_step)
            # As in `Published`, a projection is added to the point at which its round began.
            projected = start + project_onto_normal(part.clip(here), normal, part.norm, part.room)
            after = choose_rows(takes_step, here + (1 + overshoot) * step, projected)
            before = choose_rows(takes_step, here, start)
            has_moved = (part.point(after) != part.point(before)).any(1)
            goes_on &= takes_step | has_moved
            point[rows] = choose_rows(goes_on, after, here)
            round_start[rows] = choose_rows(takes_step, start, projected)
            steps[rows] = (steps[rows] + 1).where(has_moved, MOST_DEEPFOOL_STEPS) * takes_step
            rounds[rows] += ~takes_step
            rows = rows[goes_on]
        if not line_search:
            return point
        return best.finish(point, margin, margin > 0, self._tolerance)[0]

    def _deepfool_step(
        self, probe: Probe, rows: Tensor, here: Tensor, wanted: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The step onto the nearest boundary where it is `wanted`, and the leading class's normal.

        The probe holds whole copies of the rows, and a backward pass compares a class in each.
        """
        count, copies = len(rows), len(probe.logits) // len(rows)
        classes, needed = self._shortlist(rows, probe.logits[:count])
        passes = -(-int(needed.where(wanted, 1).max()) // copies)
        all_rows, start = rows.repeat(copies), here.repeat(copies, 1)
        repeated, own = self._problem.subset(all_rows), torch.arange(count, device=rows.device)
        for turn in range(passes):
            ranks = torch.arange(turn * copies, (turn + 1) * copies, device=rows.device)
            candidate = classes[:, ranks.clamp(max=self._candidates - 1)].T.flatten()
            plane = probe.plane(candidate, keep=turn + 1 < passes)
            known, slope = (
                self._slopes[all_rows, candidate],
                repeated.norm.dual_length(plane.normal),
            )
            self._slopes[all_rows, candidate] = slope.where(~start.any(1), known)
            plane = plane._replace(margin=self._to_close(plane.margin, all_rows))
            found = boundary_at(repeated, start, candidate, plane, DEEPFOOL_NEWTON_STEPS)
            reach, copy = found.reach.view(copies, count).min(0)
            if turn == 0:
                least, step, normal = reach, found.step[copy * count + own], plane.normal[:count]
            else:
                step = choose_rows(reach < least, found.step[copy * count + own], step)
                least = least.fmin(reach)
        return step, normal

    def _to_close(self, margin: Tensor, rows: Tensor) -> Tensor:
        """The margin that a step is sized for."""
        return margin.minimum(_TOLERANCE * self._clean_margin[rows]) - self._noise[rows]

    def _shortlist(self, rows: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The candidate classes, the leading one first, and how many of them may be the nearest.

        A class whose gradient was not taken at the image always may.
        """
        part, logits = self._problem.subset(rows), logits.to(self._slopes)
        classes = part.rivals(logits, self._candidates)
        margins = logits.gather(1, classes) - logits.gather(1, part.classes.unsqueeze(1))
        reach = -self._to_close(margins, rows.unsqueeze(1)) / self._slopes[rows].gather(1, classes)
        nearest = reach.nan_to_num(torch.inf, torch.inf).amin(1, keepdim=True)
        is_far = reach > _TOO_FAR * nearest
        is_far[:, 0] = False
        return classes.gather(1, is_far.argsort(dim=1, stable=True)), (~is_far).sum(1)
