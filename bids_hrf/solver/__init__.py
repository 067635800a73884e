"""This package has what estimators and tests share: the loop over voxels and its decompositions."""
