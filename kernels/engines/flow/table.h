// What a stage of table_kernel.h reads and writes, for the columns of a pack.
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

  // From an array of float32 with a row for each level, at a column `shift` further on.
  GPURDM_COLD Real input(int n, i64 row, i64 shift = 0) const {
    const float* start = static_cast<const float*>(array(n)) + (row * params.columns + shift + i64(launch.first));
    return pack.read(Field{reinterpret_cast<u64>(start), sizeof(float), 0, sizeof(float)});
  }

  // A member of one of the column's records.
  GPURDM_COLD void write(int record, int member, Real value) const { pack.write_row(launch.fields[0], 4 * record + member, value); }
  GPURDM_COLD Real written(int record, int member) const { return pack.read(launch.fields[0], 4 * record + member); }

  GPURDM_INLINE void write_pair(int record, int pair, Real first, Real last) const {
    write(record, 2 * pair, first);
    write(record, 2 * pair + 1, last - first);
  }
};

}  // namespace gpurdm
