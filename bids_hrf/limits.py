"""Input that exceeds these limits is refused before anything large is allocated."""

MAX_CONDITIONS = 500
MAX_LAGS = 1_000
MAX_UNKNOWNS = 15_000  # conditions x lags
MAX_DESIGN_CELLS = 250_000_000  # scans x unknowns, over all pooled runs
MAX_EVENTS = 100_000  # in one run
MAX_TABLE_BYTES = 100 * 2**20
MAX_ROWS = 200_000  # of a table
MAX_COLUMNS = 50_000
MAX_CELLS = 20_000_000
MAX_SCANS = 50_000  # in one run
MAX_VOXELS = 50_000_000  # in one volume
MAX_IMAGE_VALUES = 20_000_000_000  # voxels x scans, in one run
MAX_REGIONS = 2_000
