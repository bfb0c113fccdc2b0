// Table vec4s with named fields. A vec4 is declared once, as a template of four numbers:
//
//   template <class T>
//   struct Node { T z, k, slope, distance; };
//
// A kernel reads it as Node<Real>. The host takes its layout from the header, by `struct_type` in
// gpurdm/_backends/packing.py. A member may be another such template, if all come to four numbers.
#pragma once
#include "config.h"

#if defined(__clang__)
#pragma clang diagnostic ignored "-Wmissing-braces"
#endif

namespace gpurdm {

// Returns a vec4's four numbers under their names.
template <template <class> class Fields>
GPURDM_INLINE Fields<Real> named(const Vec4& vec4) {
  static_assert(sizeof(Fields<Scalar>) == 4 * sizeof(Scalar));
  return {vec4.field[0], vec4.field[1], vec4.field[2], vec4.field[3]};
}

// Returns each lane's own vec4 of a table. The index counts vec4s.
template <template <class> class Fields>
GPURDM_INLINE Fields<Real> gather_named(const Scalar* table, Int index) {
  return named<Fields>(gather_vec4(table, index));
}

}  // namespace gpurdm
