// K fitted to a geodesic step, in a column that keeps its number of nodes. docs/methods.md derives it.
//
// With r = sqrt(K) and s the integral of dz / r, r is linear in s across each layer. A flight resists
// too much where r is convex in s, and too little where it is concave. Each node makes up for its
// share of that by taking another K, or by sliding into the layer beside it.
#pragma once
#include "../core/numerics.h"

namespace gpurdm {

struct Node {
  Real z, k;
};

namespace fitting {

constexpr Scalar REACH = Scalar(0.9);  // of the window to either side in s, over sqrt(dt)
// A kink's extra resistance is e (SLIGHT - (SLIGHT - SHARP) |e|) reach / r, at the excess e.
constexpr Scalar SLIGHT = Scalar(1.65), SHARP = Scalar(0.92);
constexpr Scalar FARTHEST = Scalar(0.45);  // that a node slides, over the layer's width
constexpr Scalar LEAST_YIELD = Scalar(0.1);  // a slide that gains less than this is left to the raise

// What a node sees to one side of it. The window stops short at a wall or a zero of K.
struct Side {
  Real width, k, r, span;  // of the layer beside the node: K and r at its far end, and its length in s
  Real length, rise, resistance;  // of the window: the integrals over s of 1, of r less the node's, and of 1 / r
};

template <class Read>
GPURDM_INLINE Side look(int n, int way, int nodes, Int first, Mask open, Node from, Real own, Real reach, Read& read) {
  Side side = {0, from.k, own, 0, 0, 0, 0};
  Real r = own;
  GPURDM_ROLLED for (int m = n + way; m >= 0 && m < nodes; m += way) {
    open = open & (first <= m);
    if (!any(open)) break;
    const Node given = read(m), to = {select(open, given.z, from.z), select(open, given.k, from.k)};
    const Real width = abs(to.z - from.z), far = sqrt(max(to.k, TINY)), span = (width + width) / (r + far);
    const Real left = max(reach - side.length, 0), taken = min(span, left);
    const Real end = select(span > left, fma(left / span, far - r, r), far);
    side.length = side.length + taken;
    side.rise = fma(taken, fma(0.5f, r + end, -own), side.rise);
    side.resistance = fma(taken, mean_inverse(r, max(end, Scalar(1e-6) * r)), side.resistance);
    if (m == n + way) side = {width, to.k, far, span, side.length, side.rise, side.resistance};
    open = open & (span < left) & (to.k > TINY);
    from = to;
    r = far;
  }
  return side;
}

// The r that a node would take if the levels were fine: the window's mean, but no more than lets a
// flight meet the window's true resistance.
GPURDM_INLINE Real target(Real r, const Side& below, const Side& above, Real reach) {
  const Real a = max(below.length, TINY), b = max(above.length, TINY), per_length = 1 / (a + b);
  const Real down = below.rise / a, up = above.rise / b;
  const Real fade = min(20 * min(below.length, above.length) * per_length, 1);
  const Real mean = fma(fma(down, b * per_length, up * (a * per_length)), fade, r);
  const Real neck = max(min(down, up), 0), least = min(below.resistance, above.resistance);
  const Real resistance = fma(neck / (neck + r), 0.5f * abs(above.resistance - below.resistance), least);
  return clamp(mean, 0.5f * r, max(reach / max(resistance, TINY), r));
}

// The resistance that a layer loses as r grows at the node, over that of an even layer as long in s.
GPURDM_INLINE Real leverage(Real r, Real far) {
  const Real ratio = min(r, far) / max(r, far);
  return select(far > r, ratio, 2 - ratio);
}

GPURDM_INLINE Node fitted(Node node, Real r, const Side& below, const Side& above, Real reach) {
  const Real aim = target(r, below, above, reach), excess = (aim - r) / max(aim, r);
  const Real extra = reach * excess * fma(abs(excess), SHARP - SLIGHT, SLIGHT);  // resistances are times r
  const Real lever_below = leverage(r, below.r), lever_above = leverage(r, above.r);
  const Real hold_below = below.span * lever_below, hold_above = above.span * lever_above;

  // A slide into the layer that holds more resistance leaves its K as it is, and tilts the other.
  const Mask down = hold_below > hold_above;
  const Real most = max(max(hold_below, hold_above), reach), evenness = max(min(hold_below, hold_above), reach) / most;
  const Real long_span = max(select(down, below.span, above.span), reach), short_span = select(down, above.span, below.span);
  const Real kink = fma(select(down, below.r, above.r) - r, short_span / long_span, select(down, above.r, below.r) - r);
  const Real yield = clamp(kink * select(down, lever_above, lever_below) / r, -4, 4);
  const Real wanted = fma(-evenness, evenness, 1) * extra * yield / fma(yield, yield, LEAST_YIELD * LEAST_YIELD);
  const Real width = select(down, below.width, above.width);
  const Real shift = min(clamp(wanted, 0, reach) * r, FARTHEST * width), slide = shift / r;

  const Real rest = fma(-slide, yield, extra) / max(hold_below + hold_above - slide, TINY);
  const Real raise = clamp(rest, min(excess, 0), max(excess, 0));
  const Real ratio = select(raise > 0, 1 / max(1 - raise, r / max(aim, r)), 1 + raise);
  const Real k = fma(shift / max(width, TINY), select(down, below.k, above.k) - node.k, node.k);
  return {node.z + select(down, -shift, shift), k * ratio * ratio};
}

}  // namespace fitting

// Each lane has a column of `nodes` rising nodes, of which those below `first` are no part and come back
// as they are. read(n) gives every lane's nth Node, and write(n, node) is called for each n in rising
// order. Nodes are read again after that, so the two must not share their storage.
template <class Read, class Write>
GPURDM_INLINE void fit_to_step(int nodes, Int first, Real dt, Read&& read, Write&& write) {
  const Real reach = fitting::REACH * sqrt(dt);
  GPURDM_ROLLED for (int n = 0; n < nodes; ++n) {
    Node node = read(n);
    const Mask free = (first < n) & everywhere(n + 1 < nodes) & (node.k > TINY) & (reach > 0);
    if (any(free)) {
      const Node own = {select(free, node.z, 0), select(free, node.k, 1)};
      const Real r = sqrt(own.k);
      const fitting::Side below = fitting::look(n, -1, nodes, first, free, own, r, reach, read);
      const fitting::Side above = fitting::look(n, 1, nodes, first, free, own, r, reach, read);
      const Node moved = fitting::fitted(own, r, below, above, reach);
      node = {select(free, moved.z, node.z), select(free, moved.k, node.k)};
    }
    write(n, node);
  }
}

}  // namespace gpurdm
