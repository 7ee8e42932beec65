"""A report as one offline HTML file, with its figures beside it as PNG and PDF."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from wsmimo.study.reports.tables import Table


@dataclass(frozen=True)
class Picture:
    name: str  # Of its files.
    caption: str
    figure: Figure


Section = Table | list[Picture]


def write_page(
    folder: Path, title: str, lead: str, sections: Sequence[Section], answer: str = ""
) -> Path:
    """`answer` is the result in a sentence or two, which stands out at the top."""
    (folder / "figures").mkdir(exist_ok=True)

    def embed(picture: Picture) -> str:
        path = folder / "figures" / f"{picture.name}.png"
        picture.figure.savefig(path, dpi=160)
        picture.figure.savefig(path.with_suffix(".pdf"), dpi=160)
        return "data:image/png;base64," + base64.b64encode(path.read_bytes()).decode()

    environment = Environment(
        loader=PackageLoader("wsmimo.study.reports"), autoescape=True, trim_blocks=True
    )
    html = environment.get_template("report.html").render(
        title=title, lead=lead, answer=answer, sections=sections, embed=embed
    )
    (folder / "report.html").write_text(html, encoding="utf-8")
    return folder / "report.html"
