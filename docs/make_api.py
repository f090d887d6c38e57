"""Write api.md from the docstrings: python docs/make_api.py"""

import ast
import inspect
import re
import textwrap
from pathlib import Path

import patchtt as ptt

PAGE = Path(__file__).with_name("api.md")
MODULES = ("operators", "physics")
HEAD = "# API reference\n\nMade from the docstrings by `python docs/make_api.py`.\n"


def signature(name, function):
    """As in the source, without types."""
    arguments = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0].args
    for node in ast.walk(arguments):
        if isinstance(node, ast.arg):
            node.annotation = None
    text = re.sub(r"^self(, /)?(, )?", "", ast.unparse(arguments))
    for default in re.findall(r"options\.\w+", text):
        text = text.replace(default, f"{eval(default, inspect.unwrap(function).__globals__):_}")
    return f"{name}({text})"


def markdown(docstring):
    """numpydoc's sections become lists, and its examples a block."""
    summary, *sections = re.split(r"\n\n(\w+)\n-+\n", docstring.replace("``", "`"))
    parts = [summary]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body}\n```")
            continue
        items = re.findall(r"^(\S.*?)(?: : (.*))?((?:\n    .*)*)$", body, re.MULTILINE)
        lines = (
            f"- `{name}`{f' ({kind})' * bool(kind)}: {' '.join(text.split())}"
            for name, kind, text in items
        )
        parts.append("\n".join([f"{title}:", "", *lines]))
    return "\n\n".join(parts)


def entries(name, value, level):
    called = value.__init__ if inspect.isclass(value) else value
    written = inspect.isfunction(called) and called.__code__.co_filename.endswith(".py")
    call = f"```\n{signature(name, called)}\n```\n\n" if written else ""
    yield f"{'#' * level} {name}\n\n{call}{markdown(inspect.getdoc(value))}\n"
    bases = [base for base in getattr(value, "__mro__", ()) if "patchtt" in base.__module__]
    # A collection's properties are in the last of its bases, and are listed first.
    for own, member in (item for base in bases[-1:] + bases[:-1] for item in vars(base).items()):
        method = inspect.isfunction(member) or isinstance(member, property)
        if method and (own == "__call__" or not own.startswith("_")):
            yield from entries(f"{name}.{own}", member, level + 1)


def page():
    public = {name: getattr(ptt, name) for name in ptt.__all__ if name not in MODULES}
    public["Report"] = type(ptt.from_dense([1]).report)
    for name in MODULES:
        module = getattr(ptt, name)
        public |= {f"{name}.{own}": getattr(module, own) for own in module.__all__}
    return "\n".join([HEAD, *(part for item in public.items() for part in entries(*item, 2))])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
