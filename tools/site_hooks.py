"""MkDocs hooks, which add the pages that live outside docs/ or are generated."""

import re
import sys
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from tools.reference import DETAILS, api_page, details_page, settings_page  # noqa: E402

TOP_LEVEL = {"README.md": "index.md", "CHANGELOG.md": "CHANGELOG.md"}
TOP_LEVEL |= {"CONTRIBUTING.md": "CONTRIBUTING.md", "LICENSE": "LICENSE.txt"}
TOP_LEVEL |= {"CITATION.cff": "CITATION.cff"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages: dict[str, str | bytes] = {"reference.md": api_page(), "settings.md": settings_page()}
    pages["details.md"] = details_page()
    for name, place in TOP_LEVEL.items():
        pages[place] = (ROOT / name).read_text("utf-8").replace("](docs/", "](")
    for path in ROOT.glob("notebooks/*.ipynb"):
        options = {"unique_key": path.stem}
        text, found = MarkdownExporter().from_filename(str(path), options)
        pages[f"notebooks/{path.stem}.md"] = text.replace("](../docs/", "](../")
        pages |= {f"notebooks/{name}": image for name, image in found["outputs"].items()}
    for place, content in pages.items():
        files.append(File.generated(config, place, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """The links are written for the repository, where these files lie elsewhere."""
    markdown = re.sub(r"\]\((?:\.\./)?((?:notebooks/)?\w+)\.ipynb", r"](\1.md", markdown)
    markdown = re.sub(r"\]\(\.\./(CHANGELOG|CONTRIBUTING)", r"](\1", markdown)
    for name, title in DETAILS.items():
        source = f"](../drss_dl/{name.replace('.', '/')}/__init__.py)"
        markdown = markdown.replace(source, f"](details.md#{title.lower()})")
    markdown = markdown.replace("](../drss_dl/conf)", "](settings.md)")
    return markdown.replace("](LICENSE)", "](LICENSE.txt)")
