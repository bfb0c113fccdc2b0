// Reads the inputs of a pass of table_kernel.h, and writes its table, for the columns of one pack.
//
// The launch's first field is the table that the pass makes. Its other fields are inputs in float32, with a
// row for each level or plane. Its arrays are tables that earlier passes have made.
#pragma once
#include "grid.h"
#include "table_params.h"

namespace gpurdm {

struct Table {
  const Launch& launch;
  const Params& params;
  const Arrays& arrays;
  const Pack& pack;
  Int column;

  GPURDM_INLINE const Scalar* scalars(int n) const { return static_cast<const Scalar*>(arrays.of[n]); }

  // Reads a row of a field, at a column `shift` further on.
  GPURDM_INLINE Real input(const Field& field, int row, i64 shift = 0) const {
    const Field shifted = {field.address + shift * field.stride, field.stride, field.row_stride, sizeof(float)};
    pack.prefetch(shifted, row);
    return pack.read(shifted, row);
  }

  // Writes a row of a table that is in float32 whatever the precision, and returns the value as it is stored.
  GPURDM_INLINE Real write_float(int row, Real value) const {
    pack.prefetch(launch.fields[0], row);
    pack.write<float>(launch.fields[0], value, row);
    return DOUBLE ? input(launch.fields[0], row) : value;
  }

  // Asks for vec4 n of the next pack's columns, in an earlier table that has `size` vec4s for each column.
  GPURDM_INLINE void prefetch(const Scalar* earlier, int size, int n) const {
    pack.prefetch_adjacent(earlier + (i64(launch.first) * size + n) * VEC4_SCALARS, size * VEC4_SCALARS, n * VEC4_SCALARS);
  }

  // These two count Scalars from the start of the column's part of the table.
  GPURDM_COLD void write(int offset, Real value) const { pack.write_row(launch.fields[0], offset, value); }
  GPURDM_COLD Real written(int offset) const { return pack.read(launch.fields[0], offset); }

  // Writes one or more vec4s, starting at this index in the column.
  template <template <class> class Fields>
  GPURDM_INLINE void write_vec4s(int vec4, const Fields<Real>& fields) const {
    pack.write_adjacent<4 * VEC4S_IN<Fields>>(launch.fields[0], 4 * vec4, reinterpret_cast<const Real*>(&fields));
  }

  // Returns a field that has been written, at the start (time 0) or at the end (time 1).
  template <class Fields>
  GPURDM_INLINE Real written_at(int time, int vec4, InTime<Scalar> Fields::*member) const {
    const int start = 4 * vec4 + offset_of(member);
    return fma(Real(Scalar(time)), time ? written(start + 1) : Real(0), written(start));
  }
};

}  // namespace gpurdm
