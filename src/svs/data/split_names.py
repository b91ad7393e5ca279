"""The splits of a corpus. They are apart from `corpus`, so that a result can name one without NumPy."""

from typing import Literal, get_args

Split = Literal["train", "valid", "test"]
SPLITS: tuple[Split, ...] = get_args(Split)
