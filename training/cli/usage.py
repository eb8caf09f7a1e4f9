"""What the commands share: help on files, and one-line messages for mistakes."""

import argparse
import difflib
import re
from collections.abc import Sequence
from typing import NoReturn

FILE_HELP = """\
Files may be NumPy, torch, MATLAB, Octave, HDF5, Matrix Market, Excel, DICOM, NIfTI,
BART, a picture or text such as CSV. FILE:NAME picks one of several arrays,
FILE:transpose swaps rows and columns, and FILE:index drops a column of row labels."""


class Terminated(BaseException):
    """Raised by SIGTERM, as KeyboardInterrupt is by SIGINT."""


def mistyped(unknown: Sequence[str], flags: Sequence[str]) -> str:
    """One line for the first argument that was not understood."""
    word = next((word for word in unknown if word.startswith("-")), None)
    if word is None:
        return f"{unknown[0]!r} follows no option; see --help"
    word = word.partition("=")[0]
    # A flag is also found by its last part alone, as --data.snr is by --snr.
    known = {"--" + flag.lstrip("-").rpartition(".")[2]: flag for flag in flags}
    known |= {flag: flag for flag in flags}
    close = difflib.get_close_matches(word, known, 1, 0.75)
    advice = f"did you mean {known[close[0]].removesuffix('+')}?" if close else "see --help"
    return f"there is no option {word}; {advice}"


def shortened(message: str, parser: argparse.ArgumentParser) -> str:
    """A parser's complaint, with a suggestion if it is about a name."""
    flags = [flag for action in vars(parser)["_actions"] for flag in action.option_strings]
    unknown = re.match(r"(?i)unrecognized arguments: (.*)", message)
    if unknown:
        return mistyped(unknown[1].split(), flags)
    # Of a value that fits no type of a union, jsonargparse lists each attempt.
    wrong = re.match(r'(?s)Parser key "(.*?)":.*Given value: (.*)', message)
    return f"--{wrong[1]} cannot be {wrong[2].strip()!r}; see --help" if wrong else message


class Parser(argparse.ArgumentParser):
    """Reports a mistake without the whole usage."""

    def parse_args(self, args: Sequence[str], namespace: None = None) -> argparse.Namespace:  # type: ignore[override]
        # argparse would first miss the option that the mistyped one stands for.
        flags = [flag for action in self._actions for flag in action.option_strings]
        for word in args[: list(args).index("--") if "--" in args else None]:
            name = word.partition("=")[0]
            if name.startswith("--") and not any(flag.startswith(name) for flag in flags):
                self.error(mistyped([word], flags))
        # The model may be left out, and options may stand between it and the next file.
        has_model = any(action.nargs == "?" for action in self._actions)
        return self.parse_intermixed_args(args) if has_model else super().parse_args(args)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {shortened(message, self)}\n")
