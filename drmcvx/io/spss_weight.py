"""The weight variable of an SPSS file, which the library that reads the data does not report.

The layouts are those described in the PSPP Developers Guide, under "System File Format" and "Portable File
Format".
"""

import io
import struct
from functools import partial
from itertools import takewhile

_LAYOUT_CODE_OFFSET = 64
_WEIGHT_INDEX_OFFSET = 76
_HEADER_BYTES = 176
_VARIABLE_RECORD = 2
_VARIABLE_BYTES = 32  # Without its label and its missing values.

_LINE_LENGTH = 80
_PORTABLE_HEADER_BYTES = 4_000  # Covers the records that precede the variables.


def find_system_weight(data: bytes) -> int | None:
    """Return which of the numeric variables of a .sav file weights its rows, counted from 0, if one does."""
    (layout_code,) = struct.unpack_from("<i", data, _LAYOUT_CODE_OFFSET)
    byte_order = "<" if layout_code in (2, 3) else ">"
    (weight_index,) = struct.unpack_from(byte_order + "i", data, _WEIGHT_INDEX_OFFSET)

    # The index counts records from 1, and a string takes one record for every 8 bytes.
    position = _HEADER_BYTES
    numeric_before = 0
    for index in range(1, weight_index + 1):
        record, width, has_label, missing_values = struct.unpack_from(byte_order + "4i", data, position)
        if record != _VARIABLE_RECORD:
            break
        if width == 0 and index == weight_index:
            return numeric_before
        if width == 0:
            numeric_before += 1
        position += _VARIABLE_BYTES
        if has_label:
            (label_bytes,) = struct.unpack_from(byte_order + "i", data, position)
            position += 4 + (label_bytes + 3) // 4 * 4
        position += 8 * abs(missing_values)
    return None


def find_portable_weight(data: bytes) -> str | None:
    """Return the name of the variable that weights the rows of a .por file, if one does.

    After the signature come a version letter, a date and a time, and then records with a tag of one digit.
    A number is in base 30 and ends with a slash. A string is its length, and then its characters.
    """
    lines = data[:_PORTABLE_HEADER_BYTES].decode("latin-1").splitlines()
    _, _, after_signature = "".join(line.ljust(_LINE_LENGTH) for line in lines).partition("SPSSPORT")
    records = io.StringIO(after_signature[1:])

    def read_number() -> int:
        digits = takewhile(lambda character: character != "/", iter(partial(records.read, 1), ""))
        return int("".join(digits), 30)

    def read_string() -> str:
        return records.read(read_number())

    read_string()  # The date.
    read_string()  # The time.
    while True:
        tag = records.read(1)
        if tag in ("1", "2", "3"):  # The product, the author and the subproduct.
            read_string()
        elif tag in ("4", "5"):  # The number of variables, and the precision.
            read_number()
        else:
            return read_string() if tag == "6" else None
