"""The options that a message names, as `geofpca.errors.option` writes them."""

import ast
import re
import shlex
from typing import Any, NamedTuple

_WORD = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^\s()]+"""
_OPTION = re.compile(
    rf"\b([a-z_]+)=(\S(?:(?!\b[a-z_]+=).)*?) \((--[a-z-]+(?: (?:{_WORD}))*)\)", re.DOTALL
)


class Advice(NamedTuple):
    name: str
    value: Any
    flags: list[str]  # as a shell would split them

    @property
    def keywords(self):
        return {self.name: self.value}


def advice(message):
    """Each `name=value (--flag ...)`, in order. A value that is no Python literal raises."""
    return [
        Advice(name, ast.literal_eval(value), shlex.split(flags))
        for name, value, flags in _OPTION.findall(str(message))
    ]
