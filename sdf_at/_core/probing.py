"""Earlier names, until their users have moved."""

from sdf_at._core.model_check import UnfitImagesError as UnfitImagesError, differ as differ
