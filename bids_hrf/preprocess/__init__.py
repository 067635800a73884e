"""A minimal preparation of raw runs: motion, echoes, a brain mask and alignment to a template."""
