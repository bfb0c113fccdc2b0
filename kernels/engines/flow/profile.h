// Reads K in a particle's own column, for the vertical step of mixing/column_own.h. K is linear between
// nodes of its own, and both are linear in time. Each column has a ProfileHead and then its nodes
// (layout.h). A cell here is the span between two nodes, which need not be a layer of the grid.
#pragma once
#include "grid.h"
#include "../../mixing/column_own.h"

namespace gpurdm {

// The vec4s of each node: a ProfileNode, and for settling in flight through air a ProfileDensity.
constexpr int NODE_PARTS = 1 + (AIR && IN_FLIGHT);

struct Profiles {
  const Scalar* table;
  int nodes, size;  // of a column; its size counts vec4s

  // One column at one time.
  struct Key {
    Int base;         // the column's head
    Int first, last;  // of its cells
    Real time_weight;
  };

  GPURDM_INLINE int most() const { return nodes; }
  GPURDM_INLINE Int base(Int column) const { return column * size; }
  GPURDM_INLINE ProfileHead<Real> head(Int at) const { return gather_named<ProfileHead>(table, at); }

  // Returns the index of the vec4 before node n.
  GPURDM_INLINE Int before(const Key& key, Int n) const { return key.base + (n << (NODE_PARTS - 1)); }
  GPURDM_INLINE ProfileNode<Real> node(const Key& key, Int n) const { return gather_named<ProfileNode>(table + VEC4_SCALARS, before(key, n)); }

  // Reads the nodes at both ends of cell n.
  GPURDM_INLINE void both_nodes(const Key& key, Int n, ProfileNode<Real> (&ends)[2]) const {
    Vec4 vec4s[2];
    gather_vec4s(table, before(key, n), {1, 1 + NODE_PARTS}, vec4s);
    ends[0] = named<ProfileNode>(vec4s[0]), ends[1] = named<ProfileNode>(vec4s[1]);
  }

  GPURDM_INLINE Real q(const Key& key, Int n) const { return at_time(node(key, n).q, key.time_weight); }

  GPURDM_INLINE Layer layer(const Key& key, Int n) const {
    ProfileNode<Real> ends[2];
    both_nodes(key, n, ends);
    const ProfileNode<Real> &low = ends[0], &high = ends[1];
    Layer found = {at_time(low.q, key.time_weight), at_time(high.q, key.time_weight), max(at_time(low.k, key.time_weight), 0),
                   max(at_time(high.k, key.time_weight), 0), n <= key.first, n >= key.last};
    found.high = max(found.high, found.low);
    if constexpr (NODE_PARTS > 1) found.density = at_time(gather_named<ProfileDensity>(table + 2 * VEC4_SCALARS, before(key, n)).density, key.time_weight);
    return found;
  }

  GPURDM_INLINE Walls walls(const Key& key) const { return {q(key, key.first), q(key, key.last + 1)}; }

  // Returns the cell that holds a value of q, by bisection.
  GPURDM_HEAVY Int find(const Key& key, Real at) const {
    Int found = 0;
    GPURDM_ROLLED for (int count = nodes - 1; count > 1; count -= count / 2) {
      const Int middle = found + count / 2;
      found = select((middle <= key.first) | ((middle <= key.last) & (q(key, middle) <= at)), middle, found);
    }
    return found;
  }

  // Returns cell n or the one beside it, whichever holds a value of q. That serves where the nodes are the
  // layers' interfaces, since fitting K to the step moves a node by less than a cell.
  GPURDM_INLINE Int find_near(const Key& key, Real at, Int n) const {
    ProfileNode<Real> ends[2];
    both_nodes(key, n, ends);
    const Real low = at_time(ends[0].q, key.time_weight), high = at_time(ends[1].q, key.time_weight);
    return n + minus_one_where((at < low) & (n > key.first)) - minus_one_where((at > high) & (n < key.last));
  }

  // Returns what `find` does, but sooner if the answer is cell n or one beside it.
  GPURDM_INLINE Int find_from(const Key& key, Real at, Int n) const {
    GPURDM_ROLLED for (int turn = 0; turn < 2; ++turn) {
      ProfileNode<Real> ends[2];
      both_nodes(key, n, ends);
      const Mask under = (n > key.last) | ((at < at_time(ends[0].q, key.time_weight)) & (n > key.first));
      const Mask over = (n < key.first) | ((at >= at_time(ends[1].q, key.time_weight)) & (n < key.last));
      if (!any(under | over)) return n;
      n = n + minus_one_where(under) - minus_one_where(over & !under);
    }
    return find(key, at);
  }
};

using FlowColumn = OwnColumn<Profiles>;

}  // namespace gpurdm
