"""What the manual's site needs beyond its pages: the README as its front, and whole docstrings."""

import inspect
import pkgutil
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

README = Path(__file__).parents[1] / "README.md"


def on_files(files, config):
    text = README.read_text(encoding="utf-8").replace("](docs/", "](")
    text = re.sub(r"\[([^]]*)\]\(LICENSE\)", r"\1", text)
    files.append(File.generated(config, "index.md", content=text))
    return files


class RunTimeDocstrings(griffe.Extension):
    """Shared parameters are put into docstrings on import, so the source alone lacks them."""

    def on_function_instance(self, *, func, **_):
        if func.docstring and "\n{parameters}" in func.docstring.value:
            function = pkgutil.resolve_name(func.path)
            func.docstring.value = inspect.getdoc(function)
            for name, parameter in inspect.signature(function).parameters.items():
                func.parameters[name].annotation = None  # the docstring has users' words for it
                if parameter.default is not parameter.empty:
                    func.parameters[name].default = repr(parameter.default)
