// K fitted to a geodesic step, in a column that keeps its number of nodes. docs/methods.md derives it.
//
// With r = sqrt(K) and s the integral of dz / r, r is linear in s across each layer. A flight resists
// too much where r is convex in s, and too little where it is concave. Each node makes up for its
// part of that by sliding into the layer beside it, and by taking another K.
#pragma once
#include "../core/numerics.h"

namespace gpurdm {

struct Node {
  Real z, k;
};

namespace fitting {

constexpr Scalar REACH = Scalar(0.85);  // of a node's window to either side in s, over sqrt(dt)
// The extra resistance of a slight bend and of a sharp one, over excess x reach / r.
constexpr Scalar SLIGHT = Scalar(1.6), SHARP = Scalar(0.9);
constexpr Scalar LOWEST = Scalar(0.3);      // the least fraction of its r that a node keeps
constexpr Scalar FARTHEST = Scalar(0.45);   // that it slides, over the layer's width
constexpr Scalar LEAST_GAIN = Scalar(0.1);  // a slide that gains less is left to the change of K
constexpr Scalar FLAT = Scalar(1e-3);      // a side that rises less, over r, makes no minimum of K, even by rounding
constexpr Scalar FADE = 20;                 // the fit fades as one side of the window falls under 1 / FADE of both
constexpr Scalar SHORTEST = Scalar(1e-9), LONGEST = Scalar(1e9);  // in reaches; they keep products in range

// What a node sees to one side. Lengths in s are in reaches.
struct Side {
  Real width, k, r, span;         // of the layer beside it: K and r at the far end, and the length in s
  Real length, rise, resistance;  // of its window: the integrals over s of 1, of r less its own, and of 1 / r
};

// Returns the mean of 1 / r along a line, to 0.5%. The small terms take over where the differences cancel.
GPURDM_INLINE Real mean_resistance(Real a, Real b, Real log_ratio) {
  return (abs(log_ratio) + Scalar(0.01)) / fma(Scalar(0.005), a + b, abs(b - a));
}

// Walks up or down from the nth node, to the reach, an end of the column or a zero of K.
template <class Index, class Read>
GPURDM_INLINE Side look(Index n, int way, int nodes, Int first, Mask open, Node from, Real own, Real log_r,
                        Real per_reach, Read& read) {
  Side side = {0, from.k, own, 0, 0, 0, 0};
  Real r = own;
  for (bool beside = true;; beside = false) {
    n = n + way;
    open = open & (way < 0 ? first <= n : Int(n) < nodes);
    if (!any(open)) return side;
    const Node given = read(n), to = {select(open, given.z, from.z), select(open, given.k, from.k)};
    const Real width = abs(to.z - from.z), far = sqrt(max(to.k, TINY));
    const Real span = min((width + width) * per_reach / (r + far), LONGEST);
    const Real left = max(1 - side.length, 0), taken = min(span, left);
    const Real end = select(span > left, max(fma(left / span, far - r, r), min(r, far)), far), log_end = log(end);
    side.length = side.length + taken;
    side.rise = fma(taken, fma(0.5f, r + end, -own), side.rise);
    side.resistance = fma(taken, mean_resistance(r, end, log_end - log_r), side.resistance);
    if (beside) side = {width, to.k, far, span, side.length, side.rise, side.resistance};
    open = open & (span < left) & (to.k > TINY);
    from = to;
    r = far;
    log_r = log_end;
  }
}

// Returns the r that a node would take if the levels were fine: the mean over the window, with the
// sides weighted so that a straight line stays. But flights through a minimum of K meet the
// resistance 2 reach / r, which must not fall under the window's own; beside a ramp, the easier side counts.
GPURDM_INLINE Real target(Real r, const Side& below, const Side& above) {
  const Real a = max(below.length, SHORTEST), b = max(above.length, SHORTEST), both = a + b, per = 1 / (a * b * both);
  const Real per_a = per * b * both, per_b = per * a * both, per_both = per * a * b;
  const Real down = below.rise * per_a, up = above.rise * per_b;
  const Real fade = min(FADE * (min(a, b) - SHORTEST) * per_both, 1);
  const Real mean = fma(fma(down, b, up * a), fade * per_both, r);
  const Real depth = max(fma(r, -FLAT, min(down, up)), 0), rim = depth + r;  // of the minimum, if it is one
  const Real easier = min(below.resistance, above.resistance), difference = abs(above.resistance - below.resistance);
  const Real most = rim / max(fma(0.5f * depth, difference, easier * rim), SHORTEST);
  return clamp(mean, LOWEST * r, max(most, r));
}

// Returns the node after its slide and its change of K. Resistances are in units of reach / r.
GPURDM_INLINE Node moved(Node node, Real r, const Side& below, const Side& above, Real reach) {
  const Real aim = target(r, below, above), per_r = 1 / r, excess = (aim - r) / max(aim, r);
  const Real extra = excess * fma(max(excess, 0), SHARP - SLIGHT, SLIGHT);
  // A layer's hold is the resistance that it loses as r grows at the node, which is less if it rises from there.
  const Real lever_below = r / max(below.r, r), lever_above = r / max(above.r, r);
  const Real hold_below = below.span * lever_below, hold_above = above.span * lever_above;

  // A slide into the layer with more hold leaves its K as it is, and tilts the other layer.
  const Mask down = hold_below > hold_above;
  // A GPU's x / x need not be 1, and the least slide would be much of a thin layer.
  const Real lesser = max(min(hold_below, hold_above), 1), greater = max(max(hold_below, hold_above), 1);
  const Real evenness = select(lesser < greater, lesser / greater, 1);
  const Real spans = select(down, above.span, below.span) / max(select(down, below.span, above.span), 1);
  const Real kink = fma(select(down, below.r, above.r) - r, spans, select(down, above.r, below.r) - r);
  const Real gain = clamp(kink * select(down, lever_above, lever_below) * per_r, -4, 4);
  const Real wanted = fma(-evenness, evenness, 1) * extra * gain / fma(gain, gain, LEAST_GAIN * LEAST_GAIN);
  const Real width = select(down, below.width, above.width), layer = max(width * per_r / reach, SHORTEST);
  const Real slide = clamp(wanted, 0, min(FARTHEST * layer, 1)), fraction = slide / layer;

  // A change of K does the rest. Raising r also lowers the extra resistance itself.
  const Real hold = max(hold_below + hold_above - slide, SHORTEST), done = slide * gain, full = aim * per_r;
  const Real balance = (hold + extra - min(done, 0)) / (hold + max(done, 0));
  const Real ratio = select(excess == 0, Real(1), clamp(balance, min(full, 1), max(full, 1)));
  return {fma(fraction, select(down, -width, width), node.z),
          fma(fraction, select(down, below.k, above.k) - node.k, node.k) * ratio * ratio};
}

}  // namespace fitting

// Returns the nth node of each lane's column, as fit_to_step gives it. If n is an Int, `read` takes one too,
// and must bear any number in the lanes whose walk has ended.
template <class Index, class Read>
GPURDM_INLINE Node fitted_node(Index n, int nodes, Int first, Real dt, Read&& read) {
  const Node node = read(n);
  const Mask free = (first < n) & (Int(n) < nodes - 1) & (node.k > TINY) & (dt > 0);
  if (!any(free)) return node;
  const Node own = {select(free, node.z, 0), select(free, node.k, 1)};
  const Real reach = fitting::REACH * sqrt(max(dt, TINY)), per_reach = 1 / reach, r = sqrt(own.k), log_r = log(r);
  const fitting::Side below = fitting::look(n, -1, nodes, first, free, own, r, log_r, per_reach, read);
  const fitting::Side above = fitting::look(n, 1, nodes, first, free, own, r, log_r, per_reach, read);
  const Node moved = fitting::moved(own, r, below, above, reach);
  return {select(free, moved.z, node.z), select(free, moved.k, node.k)};
}

// Each lane has a column of `nodes` rising nodes, of which those below `first` are no part and come back
// as they are. read(n) gives every lane's nth Node, and write(n, node) is called for each n in rising
// order. Nodes are read again after that, so the two must not share their storage.
template <class Read, class Write>
GPURDM_INLINE void fit_to_step(int nodes, Int first, Real dt, Read&& read, Write&& write) {
  first = select(first < 0, Int(0), first);
  GPURDM_ROLLED for (int n = 0; n < nodes; ++n) write(n, fitted_node(n, nodes, first, dt, read));
}

}  // namespace gpurdm
