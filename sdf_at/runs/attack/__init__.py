"""An attack on single pictures."""

from sdf_at.runs.attack.pictures import PictureAttack as PictureAttack
