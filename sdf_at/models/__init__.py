"""Architectures, and loading any model so that it takes pixels in [0, 1]."""

from sdf_at.models.architectures.mobilenet import MobileNet
from sdf_at.models.architectures.plain_cnns import CifarCNN, LeNet, SmallCNN
from sdf_at.models.architectures.preact_resnet import PreActResNet18
from sdf_at.models.architectures.resnet import ResNet18
from sdf_at.models.architectures.speed_net import SpeedNet, deepen as deepen
from sdf_at.models.architectures.wide_resnet import (
    DeepMindWideResNet as DeepMindWideResNet,
    WideResNet,
)
from sdf_at.models.classifier import (
    NAMES_FOR_CLASSES as NAMES_FOR_CLASSES,
    Classifier as Classifier,
    with_new_head as with_new_head,
)
from sdf_at.models.flip_averaging import (
    flip_averaging_parts as flip_averaging_parts,
    without_test_time_augmentation as without_test_time_augmentation,
)
from sdf_at.models.loading.blueprints import UNSHOWN as UNSHOWN, Blueprint as Blueprint
from sdf_at.models.loading.card import (
    CARD_KEY as CARD_KEY,
    Card as Card,
    Score as Score,
    describe as describe,
    keep_init_args as keep_init_args,
)
from sdf_at.models.loading.card_checks import check_options as check_options
from sdf_at.models.loading.class_paths import (
    NeedsTrustError as NeedsTrustError,
    imported_already as imported_already,
)
from sdf_at.models.loading.fitting import UnknownArchitectureError as UnknownArchitectureError
from sdf_at.models.loading.hugging_face import HuggingFace
from sdf_at.models.loading.robustbench import RobustBench, import_robustbench
from sdf_at.models.loading.sources import (
    load_classifier as load_classifier,
    load_model,
    load_shipped as load_shipped,
)
from sdf_at.models.loading.state_dicts import Normalisation as Normalisation
from sdf_at.models.loading.weight_files import (
    newest_good_checkpoint as newest_good_checkpoint,
    read_pickled as read_pickled,
    write_safetensors as write_safetensors,
)
from sdf_at.models.loading.zoos import (
    Timm,
    Torchvision,
    Zoo as Zoo,
    pretrained_options as pretrained_options,
)

__all__ = [
    "CifarCNN",
    "HuggingFace",
    "LeNet",
    "MobileNet",
    "PreActResNet18",
    "ResNet18",
    "RobustBench",
    "SmallCNN",
    "SpeedNet",
    "Timm",
    "Torchvision",
    "WideResNet",
    "import_robustbench",
    "load_model",
]
