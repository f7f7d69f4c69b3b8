"""HTML from the templates, with every value escaped."""

from functools import cache
from typing import Any


@cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("gtorch.present")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(**values)
