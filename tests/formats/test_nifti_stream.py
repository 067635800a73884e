import nibabel as nib
import numpy as np

from bids_hrf.formats import nifti_stream


def test_nibabel_reads_what_is_written_and_equal_values_give_equal_files(rng, tmp_path):
    values = rng.standard_normal((4, 5, 6, 3)).astype(np.float32)
    paths = [tmp_path / name for name in ("a.nii.gz", "b.nii.gz", "c.nii")]
    for path in paths:
        nifti_stream.write(path, nib.Nifti1Image(values, np.eye(4)).header, values.T.copy())
        assert np.array_equal(nib.load(path).get_fdata(), values)
    first, second = (path.read_bytes() for path in paths[:2])
    assert first == second and first[4:8] == bytes(4)  # gzip's date
