"""Earlier names, until their users have moved."""

from sdf_at._core.model_check import clean_pass as clean_pass
