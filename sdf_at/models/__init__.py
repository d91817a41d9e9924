"""Architectures, and loading any model so that it takes pixels in [0, 1]."""

from sdf_at.models._loading import load_model
from sdf_at.models._mobilenet import MobileNet
from sdf_at.models._plain_cnns import CifarCNN, LeNet, SmallCNN
from sdf_at.models._preact_resnet import PreActResNet18
from sdf_at.models._resnet import ResNet18
from sdf_at.models._robustbench import RobustBench, import_robustbench
from sdf_at.models._wide_resnet import WideResNet
from sdf_at.models._zoos import Timm, Torchvision

__all__ = [
    "CifarCNN",
    "LeNet",
    "MobileNet",
    "PreActResNet18",
    "ResNet18",
    "RobustBench",
    "SmallCNN",
    "Timm",
    "Torchvision",
    "WideResNet",
    "import_robustbench",
    "load_model",
]
