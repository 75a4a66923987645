"""The parser of the subcommands that are not Lightning's."""

import argparse
from typing import NoReturn

from ..errors import InputError
from .commands import COMMANDS


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str) -> None:
        super().__init__(f"vsoed {command}", description=COMMANDS[command][1].capitalize() + ".")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")
