from sdf_at.report.significance import LEVEL, Outcomes, joint_p, paired_p

__all__ = ["LEVEL", "Outcomes", "joint_p", "paired_p"]
