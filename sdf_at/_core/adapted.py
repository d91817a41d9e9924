"""Earlier names, until their users have moved."""

from sdf_at._core.model_access import Averaged as Averaged, CheckedModel

Adapted = CheckedModel
