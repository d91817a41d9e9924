"""The adversary of FGSM-PGI (Jia et al., 2022): one step, from where the image's last one ended.

PYTHONPATH=docs/examples python train.py --config speedrun-linf --model.adversary fgsm_pgi.FgsmPgi
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from sdf_at.training import Adversary


class FgsmPgi(Adversary):
    """Remembers each image's starting point and the momentum of its gradient.

    The paper also adds a term to the loss, which would be an `Objective`.
    """

    def __init__(self, epsilon: float = 8 / 255, decay: float = 0.3) -> None:
        super().__init__(norm="linf", cap=epsilon)
        self.epsilon, self.decay = epsilon, decay
        self.memory: Tensor | None = None  # Attributes are kept in checkpoints.

    def perturb(self, model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        context, indices = self.context, self.context.indices
        epsilon = context.ramp * self.epsilon
        if self.memory is None:
            self.memory = images.new_zeros(context.dataset_size, 2, *images.shape[1:])
            # The same noise in every process. Starts are fractions of the radius.
            noise = torch.rand(self.memory[:, 0].shape, generator=torch.Generator().manual_seed(0))
            self.memory[:, 0] = 2 * noise - 1
        start, momentum = self.memory[indices].unbind(1)
        point = (images + epsilon * start).clamp(0, 1).requires_grad_()
        loss = functional.cross_entropy(model(point).float(), labels, reduction="sum")
        direction = torch.autograd.grad(loss, point)[0].sign()
        momentum = self.decay * momentum + direction
        remembered = torch.stack([(start + momentum.sign()).clamp(-1, 1), momentum], 1)
        self.memory[context.gather(indices)] = context.gather(remembered)
        context.log("start_size", start.abs().mean())
        return epsilon * (start + direction).clamp(-1, 1)
