"""Open an image with nibabel, or say what kind of file it is and why it cannot be used."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
from nibabel.cifti2 import BrainModelAxis, ParcelsAxis
from nibabel.filename_parser import splitext_addext

from bids_hrf.errors import BidsHrfError, InputError
from bids_hrf.formats.text import check_readable

_FOREIGN = {
    "AFNI": (".head", ".brik"),
    "DICOM": (".dcm",),
    "FreeSurfer label": (".annot", ".label"),
    "MINC": (".mnc",),
    "NRRD": (".nrrd", ".nhdr"),
    "PAR/REC": (".par", ".rec"),
}
_NOT_MAPS = {"pointset": "a mesh", "triangle": "a mesh", "node index": "a list of some vertices"}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any exception from reading a damaged image into one clear ``InputError``."""
    try:
        yield
    except (BidsHrfError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).splitlines()[0][:120] if str(error) else type(error).__name__
        raise InputError(
            f"{path} is damaged, cut short or not an image ({cause}). Copy or download it again."
        ) from None


def files_of(path: Path) -> list[Path]:
    """Return the files that hold an image: itself, and the other half of a .hdr and .img pair."""
    if splitext_addext(path.name)[1].lower() not in (".hdr", ".img"):
        return [path]
    return [Path(str(part.filename)) for part in nib.Nifti1Pair.filespec_to_file_map(path).values()]


def load(path: Path) -> Any:
    """Return a NIfTI, Analyze, MGH, CIFTI or GIFTI image that holds maps of real numbers."""
    for file in dict.fromkeys([path, *files_of(path)]):
        if not check_readable(file):
            raise InputError(f"{file} is empty. Copy or download it again.")
    for kind, endings in _FOREIGN.items():
        if splitext_addext(path.name)[1].lower() in endings:
            raise InputError(
                f"{path} is in the {kind} format, which is not read. Convert it to NIfTI or GIFTI."
            )
    with reading(path):
        image = nib.load(path)
        if fault := _fault(image):
            raise InputError(f"{path} {fault}.")
    return image


def _fault(image: Any) -> str:
    if isinstance(image, nib.GiftiImage):
        intents = (nib.nifti1.intent_codes.label[array.intent] for array in image.darrays)
        held = next((_NOT_MAPS[intent] for intent in intents if intent in _NOT_MAPS), "")
        return held and f"holds {held}. Give a .func.gii or .label.gii with a value for each vertex"
    if isinstance(image, nib.Cifti2Image):
        axes = map(image.header.get_axis, range(image.ndim))
        if [isinstance(axis, BrainModelAxis | ParcelsAxis) for axis in axes] != [False, True]:
            return (
                "is a CIFTI file of connectivity, or a transposed one. Give a series, scalar or "
                "label file"
            )
    if image.get_data_dtype().kind not in "iuf":
        return "holds complex numbers or colours, not real numbers. Use the magnitude image"
    return ""
