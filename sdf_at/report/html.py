"""Self-contained pages: templates that escape their text, and pictures as data URLs."""

import base64
from pathlib import Path
from typing import Any

import jinja2

from sdf_at._core.files import write_text


def write_page(path: Path, template: str, **values: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sdf_at.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["data_url"] = data_url
    write_text(path, environment.get_template(template).render(**values))


def data_url(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
