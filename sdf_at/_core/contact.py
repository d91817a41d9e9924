"""Earlier names, until their users have moved."""

from sdf_at._core.model_check import (
    check_model,
    clean_pass as clean_pass,
    widen_to_float32 as widen_to_float32,
)

first_contact = check_model
