"""Tables, charts, pages and the W&B workspace. Nothing here is public yet."""

from sdf_at.report.comparison import (
    comparison_table as comparison_table,
    folder_names as folder_names,
    grouped as grouped,
)
from sdf_at.report.dashboard import (
    STEP as STEP,
    is_logged_in as is_logged_in,
    save_workspace as save_workspace,
)
from sdf_at.report.formatting import (
    format_duration as format_duration,
    format_percent as format_percent,
)
from sdf_at.report.migration import SCORES as SCORES
from sdf_at.report.notebook import notebook_html as notebook_html, summary_text as summary_text
from sdf_at.report.paper.cautions import comparison_warnings as comparison_warnings
from sdf_at.report.paper.section import ResultsSection as ResultsSection
from sdf_at.report.pictures import full_picture as full_picture, side_by_side as side_by_side
from sdf_at.report.recipe import (
    describe_class as describe_class,
    describe_normalisation as describe_normalisation,
)
from sdf_at.report.result_files import (
    CLASSES as CLASSES,
    RESULTS as RESULTS,
    SAMPLES as SAMPLES,
    read_results as read_results,
    write_evaluation as write_evaluation,
    write_records as write_records,
)
from sdf_at.report.result_folders import ResultFolder as ResultFolder
from sdf_at.report.shipped import shipped_table as shipped_table
from sdf_at.report.status import verdict_for_loggers as verdict_for_loggers
from sdf_at.report.table import Table as Table
from sdf_at.report.terminal import (
    print_report as print_report,
    print_results as print_results,
)
from sdf_at.report.training_log import read_metrics as read_metrics
from sdf_at.report.training_page import write_training_page as write_training_page
from sdf_at.report.wandb_media import distance_media as distance_media
