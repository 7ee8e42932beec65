"""A report as one offline HTML file, with its figures beside it as PNG and PDF."""

import base64
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from wsmimo.nodes.forking import process_context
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
        return "data:image/png;base64," + base64.b64encode(path.read_bytes()).decode()

    environment = Environment(
        loader=PackageLoader("wsmimo.study.reports"), autoescape=True, trim_blocks=True
    )
    pictures = [one for section in sections if isinstance(section, list) for one in section]
    with _saving_pdfs(folder / "figures", pictures):
        html = environment.get_template("report.html").render(
            title=title, lead=lead, answer=answer, sections=sections, embed=embed
        )
    (folder / "report.html").write_text(html, encoding="utf-8")
    return folder / "report.html"


@contextmanager
def _saving_pdfs(folder: Path, pictures: Sequence[Picture]) -> Iterator[None]:
    """In a forked process meanwhile, where that is safe. Otherwise, or if it fails, afterwards."""

    def save() -> None:
        for picture in pictures:
            picture.figure.savefig(folder / f"{picture.name}.pdf", dpi=160)

    def in_child() -> None:
        with suppress(BaseException):
            save()
            os._exit(0)
        os._exit(1)

    context, child = process_context(), None
    if context.get_start_method() == "fork" and not context.current_process().daemon:
        child = context.Process(target=in_child)
        child.start()
    try:
        yield
    finally:
        if child:
            child.join()
    if not child or child.exitcode:
        save()
