"""How near `curvature` comes to the exact Hessian norm, which is known for a ReLU network."""

import torch
from torch import Tensor, nn

from benchmarks import subjects
from sdf_at.evaluation import curvature
from sdf_at.runs import keep_freed_memory


def exact_relu_hessian_norm(model: nn.Module, images: Tensor) -> Tensor:
    """The Hessian is Jᵀ(diag p − ppᵀ)J = AᵀA, with rows A_k = √p_k (J_k − pᵀJ)."""
    images = images.clone().requires_grad_()
    logits = model(images)
    rows = [torch.autograd.grad(z.sum(), images, retain_graph=True)[0] for z in logits.unbind(1)]
    jacobian, p = torch.stack(rows, 1).flatten(2).double(), logits.detach().double().softmax(1)
    root = p.sqrt()[:, :, None] * (jacobian - p[:, None] @ jacobian)
    return torch.linalg.eigvalsh(root @ root.mT)[:, -1]


def main() -> None:
    parser = subjects.parser_for(__doc__)
    parser.add_argument("--samples", type=int, default=500)
    options = parser.parse_args()
    keep_freed_memory()
    images, labels = subjects.cifar(options.data, options.samples)
    model = subjects.load(subjects.SHIPPED, options.models)
    exact = torch.cat([exact_relu_hessian_norm(model, batch) for batch in images.split(50)])
    error = (curvature(model, images, labels).hessian_norm / exact - 1).abs()
    print(f"{(error < 0.01).double().mean():.1%} within 1%; worst {error.max():.1e}")


if __name__ == "__main__":
    main()
