"""Tables, charts, pages and the W&B workspace. Nothing here is public yet."""

from sdf_at.report.compare.folders import ResultFolder
from sdf_at.report.dashboard import distance_media, verdict_for_loggers
from sdf_at.report.formatting import format_duration, format_percent
from sdf_at.report.pages import check_page_libraries, notebook_html, write_training_page
from sdf_at.report.pictures import full_picture, side_by_side
from sdf_at.report.recipe import describe_class, describe_normalisation
from sdf_at.report.result_files import read_results, write_evaluation, write_records
from sdf_at.report.run_files import read_metrics
from sdf_at.report.table import Table
from sdf_at.report.tables import shipped_table
from sdf_at.report.terminal import print_report, print_results, summary_text

__all__ = [
    "ResultFolder", "Table", "check_page_libraries",
    "describe_class",
    "describe_normalisation", "distance_media", "format_duration", "format_percent",
    "full_picture", "notebook_html", "print_report", "print_results", "read_metrics",
    "read_results", "shipped_table", "side_by_side", "summary_text", "verdict_for_loggers",
    "write_evaluation", "write_records", "write_training_page",
]  # fmt: skip
