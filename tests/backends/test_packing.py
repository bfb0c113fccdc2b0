"""The host takes the layout of records and the members of enums from a kernel's header."""

import numpy as np
import pytest

from gpurdm._backends.packing import enumeration, pack_structs, struct_type

HEADER = """
#include "sides.h"
enum Fate : u32 {
  AFLOAT,  // a comment, with commas, names no member
  DEPOSITED,
};
enum Gapped { FIRST, THIRD = 2 };

template <class T>
struct Node {
  T z, k;  // T ignored;
  Sides<T> slope;
};
"""
SIDES = "template <class T>\nstruct Sides { T below, above; };\n"


@pytest.fixture
def header(tmp_path):
    """Return the absolute path of a header, which stands in for one under kernels/."""
    (tmp_path / "sides.h").write_text(SIDES)
    (tmp_path / "node.h").write_text(HEADER)
    return str(tmp_path / "node.h")


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_record_has_its_headers_fields_in_the_kernels_precision(header, precision):
    sides = [("below", precision), ("above", precision)]
    expected = np.dtype([("z", precision), ("k", precision), ("slope", sides)])
    assert struct_type(header, "Node", precision) == expected


def test_records_follow_the_headers_order_and_fields_left_out_are_0(header):
    table = pack_structs(header, "Node", k=[[5], [6]], z=[1, 2, 3])
    assert table.shape == (2, 3, 4) and table.dtype == np.float64
    assert table[1, 2].tolist() == [3, 6, 0, 0]
    assert pack_structs(header, "Sides", above=7).tolist() == [0, 7]


def test_a_field_that_the_header_lacks_is_refused(header):
    with pytest.raises(ValueError, match="height"):
        pack_structs(header, "Node", height=1)


def test_an_enum_counts_from_0_and_one_that_sets_its_own_values_is_refused(header):
    assert vars(enumeration(header, "Fate")) == {"AFLOAT": 0, "DEPOSITED": 1}
    with pytest.raises(ValueError):
        enumeration(header, "Gapped")
