"""Maximum input sizes. Larger input is rejected before it can exhaust time or memory.

docs/limits.md lists them for users, and a test checks that page against these values.
"""

TEXT_LENGTH = 20_000
"""Characters in a basis or a hypothesis."""

NESTING = 12
"""Brackets, functions and powers, nested."""

OPERATIONS = 250
"""Operators in one unbroken chain, such as ``a + b + ...``."""

EXPONENT = 100
"""Absolute value of a constant exponent."""

NONLINEAR_SIZE = 20_000
"""Terms times parameters, summed over the nonlinear equations: the work of their Jacobian."""

POPULATIONS = 200

BASIS_TERMS = 50

PARAMETERS = 1_000
"""The length of theta, m (d + 1). The information matrix is dense."""

CONES = 1_000_000
"""Exponential cones, n (m + 1), in an uncompressed conic problem."""

BARTLETT_CUMULANTS = 27_000_000
"""The degrees of freedom times the squared length of theta, in a Bartlett correction with no closed form."""

QUANTILES = 2_000
"""Quantiles in one table. Their covariance is dense."""

DRAWN = 1_000_000_000
"""Observations drawn at once, by a design or a simulation."""

FILE_BYTES = 500_000_000
"""Bytes in a data file, or on standard input."""

WORKBOOK_BYTES = 200_000_000
"""Bytes in an xlsx or ods workbook once unpacked."""

WORKBOOK_EXPANSION = 100
"""Unpacked size over file size, for a workbook that unpacks to more than 5 MB."""

CELLS = 20_000_000
"""Rows times columns of a data file. A sheet extends from A1 to its last filled row and column."""

COLUMNS = 16_384
"""Cells in one row of a data file: as many as Excel has."""
