// Reads the model's own cells from the tables of layout.h, at any time between two records.
#pragma once
#include "layout.h"
#include "../../core/numerics.h"

namespace gpurdm {

// The two measures of the vertical in an InterfaceVec.
enum Vertical { BY_Q, BY_HEIGHT };

GPURDM_INLINE Real between(Real from, Real to, Real fraction) { return fma(to - from, fraction, from); }

// A place in cell coordinates: the fractions a, b and c across a cell's three axes.
struct Position {
  Int column, layer;
  Real a, b, c;
};

// A layer of one column at one time. Heights are over the ground; or under the sea's surface, and negative.
struct Extent {
  Real low, high, bottom, top;  // in q, and in height

  GPURDM_INLINE Real q(Real c) const { return min(between(low, high, c), high); }
  GPURDM_INLINE Real c(Real at) const { return clamp((at - low) / (high - low), 0, 1); }
  GPURDM_INLINE Real density() const { return AIR ? (high - low) / (top - bottom) : Real(1); }
};

struct Grid {
  const Layout& layout;
  const Scalar* flow;

  GPURDM_INLINE int layers() const { return layout.grid.layers; }
  // Returns the index of a column's lowest slot.
  GPURDM_INLINE Int base(Int column) const { return column * (layers() + 1); }
  GPURDM_INLINE InterfaceVec<Real> interface(Int slot) const { return gather_named<InterfaceVec>(flow, slot); }

  // Returns one vec4 of a column of the grid.
  template <template <class> class Fields>
  GPURDM_INLINE Fields<Real> of_column(Int column, Fields<Scalar> ColumnEntry<Scalar>::*member) const {
    return gather_member<ColumnEntry, Fields>(flow + layout.columns, member, column);
  }

  GPURDM_INLINE WidthsVec<Real> widths(Int column) const { return of_column(column, &ColumnEntry<Scalar>::widths); }
  GPURDM_INLINE PlaceVec<Real> place(Int column) const { return of_column(column, &ColumnEntry<Scalar>::place); }
  GPURDM_INLINE InTime<Real> stretch(Int column) const { return of_column(column, &ColumnEntry<Scalar>::stretch).thickness; }
  GPURDM_INLINE Mask is_cut(Int column) const { return to_int(place(column).floor_kind) == int(CUT); }

  // These two take a column of the lattice.
  GPURDM_INLINE ParentVec<Real> parent(Int column) const {
    return gather_member<LatticeEntry, ParentVec>(flow + layout.lattice_columns, &LatticeEntry<Scalar>::parent, column);
  }

  GPURDM_INLINE CorrectionVec<Real> correction(Int column) const {
    return gather_member<LatticeEntry, CorrectionVec>(flow + layout.lattice_columns, &LatticeEntry<Scalar>::correction, column);
  }

  GPURDM_INLINE Extent extent(Int slot, Real time_weight) const {
    Vec4 ends[2];
    gather_vec4s(flow, slot, {0, 1}, ends);
    const InterfaceVec<Real> low = named<InterfaceVec>(ends[0]), high = named<InterfaceVec>(ends[1]);
    return {at_time(low.q, time_weight), at_time(high.q, time_weight), at_time(AIR ? low.z : low.q, time_weight), at_time(AIR ? high.z : high.q, time_weight)};
  }

  // Returns the layer that holds a value of q or a height, by bisection. Layers under a bed have no width.
  GPURDM_HEAVY Int find(Int column, Real time_weight, Vertical measure, Real value) const {
    const Int first = to_int(place(column).lowest_layer), slot = base(column);
    Int found = 0;
    GPURDM_ROLLED for (int count = layers(); count > 1; count -= count / 2) {
      const Int middle = found + count / 2;
      const InterfaceVec<Real> there = interface(slot + middle);
      const Real key = measure == BY_HEIGHT ? at_time(there.z, time_weight) : at_time(there.q, time_weight);
      found = select((middle <= first) | (key <= value), middle, found);
    }
    return found;
  }

  // Returns the value of q at a height, or at the nearer wall.
  GPURDM_HEAVY Real q_at(Int column, Real time_weight, Real height) const {
    const Extent layer = extent(base(column) + find(column, time_weight, BY_HEIGHT, height), time_weight);
    return AIR ? layer.q(clamp((height - layer.bottom) / (layer.top - layer.bottom), 0, 1)) : clamp(height, layer.low, layer.high);
  }
};

}  // namespace gpurdm
