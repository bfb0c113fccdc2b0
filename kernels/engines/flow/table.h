// Reads the inputs of a stage of table_kernel.h, and writes its table, for the columns of one pack.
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

  // A chain of selects, since CUDA would copy the arrays to its stack to index them.
  GPURDM_INLINE const void* array(int n) const { return n == 0 ? arrays.of[0] : n == 1 ? arrays.of[1] : n == 2 ? arrays.of[2] : arrays.of[3]; }
  GPURDM_INLINE const Scalar* scalars(int n) const { return static_cast<const Scalar*>(array(n)); }

  // Reads array n, of float32 with a row for each level, at a column `shift` further on.
  GPURDM_COLD Real input(int n, i64 row, i64 shift = 0) const {
    const float* start = static_cast<const float*>(array(n)) + (row * params.columns + shift + i64(launch.first));
    return pack.read(Field{reinterpret_cast<u64>(start), sizeof(float), 0, sizeof(float)});
  }

  // These two count Scalars from the start of the column's part of the table.
  GPURDM_COLD void write(int offset, Real value) const { pack.write_row(launch.fields[0], offset, value); }
  GPURDM_COLD Real written(int offset) const { return pack.read(launch.fields[0], offset); }

  // Writes one or more vec4s, starting at this index in the column.
  template <template <class> class Fields>
  GPURDM_INLINE void write_vec4s(int vec4, const Fields<Real>& fields) const {
    GPURDM_UNROLL for (int n = 0; n < 4 * VEC4S_IN<Fields>; ++n) write(4 * vec4 + n, reinterpret_cast<const Real*>(&fields)[n]);
  }

  template <class Fields>
  GPURDM_INLINE void write_field(int vec4, Scalar Fields::*member, Real value) const { write(4 * vec4 + offset_of(member), value); }

  template <class Fields>
  GPURDM_INLINE void write_field(int vec4, InTime<Scalar> Fields::*member, const InTime<Real>& value) const {
    write(4 * vec4 + offset_of(member), value.start);
    write(4 * vec4 + offset_of(member) + 1, value.change);
  }

  // Writes a field's value at the start (time 0) or at the end (time 1). The start must be written first.
  template <class Fields>
  GPURDM_INLINE void write_at(int time, int vec4, InTime<Scalar> Fields::*member, Real value) const {
    const int start = 4 * vec4 + offset_of(member);
    write(start + time, time ? value - written(start) : value);
  }

  // Returns the value that `write_at` has written.
  template <class Fields>
  GPURDM_INLINE Real written_at(int time, int vec4, InTime<Scalar> Fields::*member) const {
    const int start = 4 * vec4 + offset_of(member);
    return fma(Real(Scalar(time)), time ? written(start + 1) : Real(0), written(start));
  }
};

}  // namespace gpurdm
