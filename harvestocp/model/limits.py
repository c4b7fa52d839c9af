"""Caps on the size of the input, far above real use, so that a mistake is refused before it fills the memory."""

FILE_BYTES = 1_000_000
TABLE_BYTES = 20_000_000
UNPACKED_BYTES = 100_000_000  # of a workbook
TABLE_ROWS = 200_000
FITTED_ROWS = 2_000
FORMULA_CHARACTERS = 20_000
FORMULA_DEPTH = 100
WRITTEN_OUT_OPERATIONS = 1_000_000  # of one formula, with every definition substituted
MODEL_OPERATIONS = 100_000
STATES = 500
CONTROLS = 500
CHOICES = 50
SERIES = 100
LEVELS = 20
PERIODS = 10_000  # of a control with a step
CONSTRAINTS = 1_000
NAMED_VALUES = 10_000  # parameters, and likewise definitions
MESH_INTERVALS = 50_000
DATES = 10_000  # of series, or in conditions such as t > 5: each is an edge of the mesh
WRITTEN_OUT_CONDITIONS = 1_000  # on time, that do not make a table: each evaluation of the model goes through them all
VANISHING_STATES = 12  # in a search for equilibria, where each doubles the work
SCAN_POINTS = 100_000
RECORDS = 400_000_000  # numbers kept of all noisy runs: 1.6 GB
