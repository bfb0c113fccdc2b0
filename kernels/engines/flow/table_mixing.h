// Makes the tables of K in each column: its profile, that profile fitted to a step, and the sink's table.
#pragma once
#include "profile.h"
#include "floor_distance.h"
#include "table.h"
#include "../../mixing/fitting.h"
#include "../../mixing/flight_own.h"

namespace gpurdm {

constexpr Scalar CUTOFF_STEP = 60;  // seconds; it only sets how thin a pile is where K is 0

GPURDM_INLINE int vec4_of(int node) { return 1 + NODE_PARTS * node; }

// Returns the density of air at an interface: that of the layers on both sides together.
GPURDM_INLINE Real density_at(const Grid& grid, Int column, Int interface, Real now) {
  const Int slot = grid.base(column) + interface;
  const InterfaceVec<Real> low = grid.interface(slot + minus_one_where(interface > 0)), high = grid.interface(slot - minus_one_where(interface < grid.layers()));
  return (at_time(high.q, now) - at_time(low.q, now)) / (at_time(high.z, now) - at_time(low.z, now));
}

// Returns the cut-off of settling in flight (mixing/flight_own.h), from the profile that has been written.
GPURDM_COLD Real find_cutoff(const Table& table, int time, Real settling) {
  const int cells = table.params.layout.nodes - 1;
  const bool upward = table.params.in_flight > 0;
  const auto q = [&](int node) GPURDM_FLAT { return table.written_at(time, vec4_of(node), &ProfileNode<Scalar>::q); };
  const auto k = [&](int node) GPURDM_FLAT { return table.written_at(time, vec4_of(node), &ProfileNode<Scalar>::k); };
  Cutoff cutoff = {settling, CUTOFF_STEP};
  GPURDM_ROLLED for (int turn = 0; turn < cells; ++turn) {
    const int n = upward ? turn : cells - 1 - turn;
    const Layer layer = {q(n), q(n + 1), max(k(n), 0), max(k(n + 1), 0), everywhere(false), everywhere(false)};
    cutoff.add(layer, layer.high > layer.low, upward);
  }
  return clamp(cutoff.z, q(0) - 1, q(cells) + 1);
}

constexpr int INTERFACE_TABLE = 0;  // the array that opens with that table

// Each time of K has three fields: the heights of its nodes, K at those, and its NodePlanes. The last field has two
// rows, which hold each column's first and last cell of K.
enum ProfileInput { FIRST_NODES = 1, LAST_NODES = 4, CELLS_IN_USE = 7 };

struct GivenNode {
  Real q, k, density;
};

// Returns node n of a column at one time, before it is moved within the column's ends.
GPURDM_INLINE GivenNode given_node(const Table& table, const Grid& grid, const Field* inputs, int n, Real now) {
  const Int column = table.column, base = grid.base(column);
  GivenNode node = {0, table.input(inputs[1], n), 1};
  node.k = select((node.k >= 0) & (node.k < CLOSED), node.k, 0);  // land may hold anything
  if (grid.layout.aligned) {
    node.q = at_time(grid.interface(base + n).q, now);
    if constexpr (AIR) node.density = density_at(grid, column, n, now);
    return node;
  }
  const Real z = node.q = table.input(inputs[0], n) * table.input(inputs[2], STRETCH);
  if (table.params.shares_nodes) {
    const Mask under = z <= at_time(grid.interface(base).z, now), over = z >= at_time(grid.interface(base + grid.layers()).z, now);
    node.k = select(under, table.input(inputs[2], FLOOR_K), select(over, table.input(inputs[2], TOP_K), node.k));
  }
  if constexpr (AIR) {
    const Int layer = grid.find(column, now, BY_HEIGHT, z);
    const Extent extent = grid.extent(base + layer, now);
    const Real c = clamp((z - extent.bottom) / (extent.top - extent.bottom), 0, 1);
    node.q = extent.q(c);
    node.density = between(density_at(grid, column, layer, now), density_at(grid, column, layer + 1, now), c);
  }
  return node;
}

// Makes the profiles from the table of interfaces and the nodes at both times of a period.
GPURDM_COLD void make_profiles(const Table& table) {
  const Grid grid = {table.params.layout, table.scalars(INTERFACE_TABLE)};
  const Field* const fields = table.launch.fields;
  const int nodes = grid.layout.nodes;
  const Int base = grid.base(table.column);
  const Real first = table.input(fields[CELLS_IN_USE], 0), last = table.input(fields[CELLS_IN_USE], 1);
  const Real now[2] = {table.params.time_weight[0], table.params.time_weight[1]};
  const InTime<Real> bed = grid.interface(base).q, top = grid.interface(base + grid.layers()).q;
  Real before[2] = {0, 0};  // the densities at the node below
  GPURDM_ROLLED for (int n = 0; n < nodes; ++n) {
    GivenNode ends[2];
    if (grid.layout.aligned) table.prefetch(grid.flow, nodes, n);
    GPURDM_ROLLED_ON_CPU for (int time = 0; time < 2; ++time) {
      GivenNode& node = ends[time] = given_node(table, grid, fields + (time ? LAST_NODES : FIRST_NODES), n, now[time]);
      const Real low = at_time(bed, now[time]), high = at_time(top, now[time]);
      node.q = select(first >= Scalar(n), low, select(last < Scalar(n), high, clamp(node.q, low, high)));
      node.k = select(first > Scalar(n), Real(0), node.k * node.density * node.density);
    }
    table.write_vec4s(vec4_of(n), ProfileNode<Real>{from_ends(ends[0].q, ends[1].q), from_ends(ends[0].k, ends[1].k)});
    if constexpr (NODE_PARTS > 1) {
      table.write_vec4s(vec4_of(n) + 1, ProfileDensity<Real>{from_ends(ends[0].density, ends[1].density), {0, 0}});
      const InTime<Real> mean = from_ends(0.5f * (before[0] + ends[0].density), 0.5f * (before[1] + ends[1].density));
      if (n > 0) table.write_vec4s(vec4_of(n - 1) + 1, ProfileDensity<Real>{mean, {0, 0}});
    }
    before[0] = ends[0].density, before[1] = ends[1].density;
  }
  Real cutoffs[2] = {0, 0};
  if constexpr (IN_FLIGHT) {
    GPURDM_UNROLL for (int time = 0; time < 2; ++time) cutoffs[time] = find_cutoff(table, time, table.params.in_flight * grid.extent(base, now[time]).density());
  }
  table.write_vec4s(0, ProfileHead<Real>{first, last, from_ends(cutoffs[0], cutoffs[1])});
}

// The arrays of the passes that follow the profiles. The flow's array goes only as far as its corners.
enum ProfileReaderInput { PROFILE_TABLE, FLOW_TO_CORNERS };

// The profile of a lane's own column, at the start (time 0) or the end (time 1) of its period.
struct OwnProfile {
  Profiles profiles;
  Profiles::Key key;
  Real added;  // to K

  GPURDM_INLINE OwnProfile(const Table& table, int time, Real more = 0)
      : profiles{table.scalars(PROFILE_TABLE), table.params.layout.nodes, table.params.layout.profile_size}, added(more) {
    const Int base = profiles.base(table.column);
    const ProfileHead<Real> head = profiles.head(base);
    key = {base, to_int(head.first), to_int(head.last), Scalar(time)};
  }

  GPURDM_COLD Node node(Int n) const {
    const ProfileNode<Real> vec4 = profiles.node(key, n);
    return {at_time(vec4.q, key.time_weight), max(at_time(vec4.k, key.time_weight), 0) + added};
  }
};

// Fits the profiles to a step, by mixing/fitting.h. Material that settles in flight keeps the
// true K, and so its balance.
GPURDM_COLD void fit_profiles([[maybe_unused]] const Table& table) {
  if constexpr (!IN_FLIGHT) {
    const OwnProfile own[2] = {{table, 0}, {table, 1}};
    const int nodes = own[0].profiles.nodes;
    table.write_vec4s(0, ProfileHead<Real>{to_real(own[0].key.first), to_real(own[0].key.last), {0, 0}});
    GPURDM_ROLLED for (int n = 0; n < nodes; ++n) {
      Node ends[2];
      table.prefetch(table.scalars(PROFILE_TABLE), table.params.layout.profile_size, n);
      GPURDM_ROLLED_ON_CPU for (int time = 0; time < 2; ++time) {
        ends[time] = fitted_node(n, nodes, own[0].key.first, table.params.dt, [&](int each) GPURDM_FLAT { return own[time].node(each); });
      }
      table.write_vec4s(vec4_of(n), ProfileNode<Real>{from_ends(ends[0].z, ends[1].z), from_ends(ends[0].k, ends[1].k)});
    }
  }
}

// Returns V, the integral over the column of exp(-s^2 / 4t - w_s R), by six-point Gauss-Legendre quadrature
// in each cell. There r = sqrt(K) is linear in s, and dq = r ds.
GPURDM_COLD Real gaussian_volume(const OwnProfile& own, Real settling, Scalar time) {
  constexpr Scalar FAINTEST = 11;  // the exponent at which the integral stops
  const Real reach = sqrt(Real(4 * FAINTEST * time));
  FloorDistance at = {0, 0};
  Real volume = 0;
  Int n = own.key.first;
  Node low = own.node(n);
  for (Mask goes = low.k > TINY; any(goes);) {
    const Node high = own.node(n + 1);
    const Real rise = max(high.z - low.z, 0), r = sqrt(max(low.k, TINY)), far = sqrt(max(high.k, TINY));
    const Real whole = (rise + rise) / (r + far), slope = (far - r) / max(whole, TINY);
    Real length = min(whole, reach - at.s);
    if constexpr (IN_FLIGHT) {
      const Real resistance = clamp(FAINTEST / max(settling, TINY) - at.resistance, 0, Scalar(1e15));
      length = min(length, r * resistance * exprel(clamp(slope * resistance, -1 / TINY, 30)));
    }
    Real sum = 0;
    GPURDM_ROLLED for (int point = 0; point < 6; ++point) {
      const int outer = point / 2;
      const Scalar offset = outer == 0 ? Scalar(0.11930959304159845) : outer == 1 ? Scalar(0.33060469323313226) : Scalar(0.466234757101576);
      const Scalar weight = outer == 0 ? Scalar(0.23395696728634552) : outer == 1 ? Scalar(0.1803807865240693) : Scalar(0.08566224618958517);
      const Real along = length * (0.5f + (point % 2 ? offset : -offset)), s = at.s + along, here = fma(slope, along, r);
      Real exponent = s * s * (Scalar(-0.25) / time);
      if constexpr (IN_FLIGHT) exponent = exponent - settling * fma(along, mean_inverse(r, here), at.resistance);
      sum = fma(weight * here, exp(max(exponent, -80)), sum);
    }
    volume = select(goes, fma(sum, length, volume), volume);
    at = at.onward(rise, low.k, high.k);
    goes = goes & (n < own.key.last) & (high.k > TINY) & (at.s < reach) & (settling * at.resistance < FAINTEST);
    n = n - minus_one_where(goes);
    low = high;
  }
  return volume;
}

// Writes 1 / V for each octave, and the time at which the octave starts, from the narrowest up.
GPURDM_INLINE void write_octaves(const Table& table, const OwnProfile& own, Real settling, int vec4) {
  constexpr Scalar ROOT_HALF = Scalar(0.70710678118654752440), LEAST_GROWTH = Scalar(1e-3);
  Scalar width = table.params.longest_sink / Scalar(1ull << (SINK_OCTAVES - 1));
  Real volume = gaussian_volume(own, settling, width * OCTAVE_DELAY), time = 0;
  Real before = 0, earlier = 0;  // the growth of ln V up to this octave, and up to the one before
  GPURDM_ROLLED for (int octave = SINK_OCTAVES - 1; octave >= 0; --octave, width *= 2) {
    table.write(4 * vec4 + octave, select(volume > TINY, 1 / volume, 0));
    table.write(4 * vec4 + SINK_OCTAVES + octave, time);
    const Real next = gaussian_volume(own, settling, 2 * width * OCTAVE_DELAY);
    const Real growth = max(log(max(next, TINY) / max(volume, TINY)), LEAST_GROWTH);
    if (octave == SINK_OCTAVES - 1) before = earlier = growth;
    const Real pace = clamp(2 * sqrt(growth / earlier) - 1, 0.5f, 2);
    time = fma(pace, width * ROOT_HALF * (octave == SINK_OCTAVES - 1 ? 2 : 1), time);
    volume = next, earlier = before, before = growth;
  }
}

// Returns the mean square of the smooth bed's slope. Horizontal mixing moves material towards a sloping bed
// as a vertical diffusivity of Kh times this would, and that is often far more than K beside the bed.
GPURDM_INLINE Real squared_bed_slope(const Table& table, const Grid& grid) {
  Real bed[4];
  GPURDM_UNROLL for (int n = 0; n < 4; ++n) {
    const Int column = table.column + (n % 2 + n / 2 * grid.layout.grid.row);
    const Int slot = grid.base(select(column < int(table.params.columns), column, table.column));
    bed[n] = gather_named<CornerVec>(grid.flow + grid.layout.corners, slot).low.start;
  }
  const auto along = [&](int far, int side, Real per_width) GPURDM_FLAT {
    const Real near = (bed[far] - bed[0]) * per_width, other = (bed[3] - bed[side]) * per_width;
    return fma(near, near + other, other * other) * (Scalar(1) / 3);
  };
  const WidthsVec<Real> widths = grid.widths(table.column);
  return along(1, 2, widths.per_dx) + along(2, 1, widths.per_dy);
}

// Makes the sink's table from the profiles and the corners.
GPURDM_COLD void make_sinks(const Table& table) {
  const Grid grid = {table.params.layout, table.scalars(FLOW_TO_CORNERS)};
  const int nodes = grid.layout.nodes;
  const Real across_bed = table.params.across_bed > 0 ? table.params.across_bed * squared_bed_slope(table, grid) : Real(0);
  GPURDM_ROLLED for (int time = 0; time < 2; ++time) {
    const OwnProfile own(table, time, across_bed);
    const int start = time * grid.layout.sink_size;
    const Node floor = own.node(own.key.first);
    Node low = floor;
    FloorDistance at = {0, 0};
    GPURDM_ROLLED for (int n = 0; n < nodes; ++n) {
      const Mask above = own.key.first < n;
      const Node high = own.node(select(above, Int(n), own.key.first));
      const FloorDistance next = at.onward(max(high.z - low.z, 0), low.k, high.k);
      at = {select(above, next.s, 0), select(above, next.resistance, 0)};
      table.write_vec4s(start + n, SinkNode<Real>{high.z - floor.z, high.k, at.s, at.resistance});
      low = high;
    }
    const Real now = time ? table.params.time_weight[1] : table.params.time_weight[0];
    const Real settling = IN_FLIGHT ? max(table.params.in_flight * grid.extent(grid.base(table.column), now).density(), 0) : Real(0);
    write_octaves(table, own, settling, start + nodes);
  }
}

}  // namespace gpurdm
