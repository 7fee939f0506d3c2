"""One stack file, a folder or a list of single images, as a sequence of frames."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Self

import numpy as np

from agent.files.data_bar import Margins, find_data_bar
from agent.files.image_file import Frames, ImageFile
from agent.files.mrc import read_mrc
from agent.files.npy import read_npy, read_npz
from agent.files.order import in_series_order, natural_key, order_warning
from protocols.arrays import Pixels
from protocols.errors import BadInput
from protocols.microscope import MAX_FRAMES

Reader = Callable[[Path], ImageFile]


def _on_demand(module: str, function: str) -> Reader:
    """A reader whose library is slow to import, or comes with the extra `formats`."""

    def read(path: Path) -> ImageFile:
        try:
            reader: Reader = getattr(import_module(f"agent.files.{module}"), function)
        except ImportError as error:
            raise BadInput(
                f"{path}: {path.suffix} files need an extra ({error}). In tiltloop's folder, run "
                'pip install ".[formats]", or export the images as MRC'
            ) from error
        return reader(path)

    return read


_MRC_SUFFIXES = [name + packing for name in (".mrc", ".mrcs", ".st", ".ali") for packing in ("", ".gz", ".bz2")]
# A folder is read by the first of these groups that it has. Exports often lie beside their originals and thumbnails.
_GROUPS: tuple[dict[str, Reader], ...] = (
    {
        **dict.fromkeys(_MRC_SUFFIXES, read_mrc),
        **dict.fromkeys((".tif", ".tiff", ".btf", ".eer"), _on_demand("tiff", "read_tiff")),
        **dict.fromkeys((".dm3", ".dm4"), _on_demand("dm", "read_dm")),
        ".npy": read_npy,
        ".npz": read_npz,
    },
    {".emd": _on_demand("velox", "read_velox"), ".ser": _on_demand("tia", "read_ser")},
    {".emi": _on_demand("tia", "read_emi")},
    dict.fromkeys((".png", ".jpg", ".jpeg"), _on_demand("picture", "read_picture")),
)
_READERS = {suffix: read for group in _GROUPS for suffix, read in group.items()}
_FORMATS = (
    "MRC (.mrc, .mrcs, .st, also .gz or .bz2), TIFF, EER, DM3, DM4, Velox EMD, TIA SER or EMI, PNG, JPEG or NumPy"
)


class Stack:
    """Frames of one shape. Each pass over it reads the files again, one frame at a time."""

    def __init__(self, files: Sequence[ImageFile], order_warning: str | None = None) -> None:
        self.files, self.order_warning = tuple(files), order_warning
        self.warnings = list(dict.fromkeys(file.warning for file in files if file.warning))
        with closing(self._frames(Margins())) as frames:
            self._bar = Margins() if files[0].of_events else find_data_bar(frames)
        if self._bar != Margins():
            self.warnings.append(f"{self._bar} are a data bar or a blank border, and are left out")
        self.shape = self._bar.inside(files[0].shape)
        self._passes = ExitStack()

    @property
    def names(self) -> list[str]:
        """Of each frame's file, if there are several."""
        return [file_name(file.path) for file in self.files] if len(self.files) > 1 else []

    def __len__(self) -> int:
        return sum(file.count for file in self.files)

    def __iter__(self) -> Iterator[Pixels]:
        return self._passes.enter_context(closing(self._frames(self._bar)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._passes.close()

    def _frames(self, margins: Margins) -> Frames:
        for file in self.files:
            with _explained(file.path), closing(file.frames()) as frames:
                yield from map(margins.crop, frames)


def file_name(path: Path) -> str:
    """As valid Unicode, which JSON needs."""
    return str(path).encode(errors="backslashreplace").decode()


def image_paths(paths: Sequence[Path]) -> list[Path]:
    """The files that these names and folders stand for, in order."""
    if not paths:
        raise BadInput(f"no images were given; name a stack, a folder or single images in {_FORMATS}")
    named = [file for path in in_series_order(paths) for file in (_images_in(path) if path.is_dir() else [path])]
    if len(named) > MAX_FRAMES:
        raise BadInput(f"{len(named)} images are more than the limit of {MAX_FRAMES}; split the series")
    return named


def open_stack(paths: Sequence[Path]) -> Stack:
    """Check every header and length. Only the first frames are read yet, to look for a data bar."""
    named = image_paths(paths)
    files, given = [_read_header(path) for path in named], set(named)
    # An .emi stands for its .ser, so naming both gives one image.
    files = [file for file, path in zip(files, named, strict=True) if file.path == path or file.path not in given]
    if len(files) > 1:
        files = [_summed(file) if file.of_events else file for file in files]
    for file in files:
        if file.count > 1 and len(files) > 1:
            raise BadInput(f"{file.path}: is a stack of {file.count} frames; give one stack, or only single images")
        if file.shape != files[0].shape:
            sizes = [f"{each.path} is {each.shape[1]} × {each.shape[0]} pixels" for each in (file, files[0])]
            raise BadInput(f"{' but '.join(sizes)}; give images of one size")
    return Stack(files, order_warning([] if any(map(Path.is_dir, paths)) else paths, named))


def _summed(movie: ImageFile) -> ImageFile:
    def frames() -> Frames:
        total = np.zeros(movie.shape, np.float32)
        for frame in movie.frames():
            total += frame
        yield total

    return replace(movie, count=1, frames=frames, warning="each EER movie is summed to one image, without alignment")


def _images_in(folder: Path) -> list[Path]:
    with _explained(folder):
        found = [path for path in folder.iterdir() if _reader(path) and path.name[0] != "." and not path.is_dir()]
    if not found:
        raise BadInput(f"{folder}: has no images in {_FORMATS}")
    found = next(filter(None, ([path for path in found if _reader(path) in group.values()] for group in _GROUPS)))
    if len(examples := {_reader(path): path.name for path in found}) > 1:
        raise BadInput(f"{folder}: mixes formats ({', '.join(sorted(examples.values()))}); name the files to use")
    return sorted(found, key=natural_key)


def _reader(path: Path) -> Reader | None:
    return next((read for suffix, read in _READERS.items() if path.name.lower().endswith(suffix)), None)


def _read_header(path: Path) -> ImageFile:
    with _explained(path):
        path.stat()
        if not path.is_file():
            raise BadInput(f"{path}: is not a regular file; save the images to one first")
        if (read := _reader(path)) is None:
            raise BadInput(f"{path}: is not named as an image file; tiltloop reads {_FORMATS}")
        return read(path)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except BadInput:
        raise
    except Exception as error:  # parsers and codecs meet damage with every kind of exception
        if isinstance(error, OSError) and error.strerror:
            raise BadInput(f"{path}: cannot be read: {error.strerror}") from error
        cause = str(error) or type(error).__name__
        raise BadInput(f"{path}: is truncated or damaged ({cause}); copy or export it again") from error
