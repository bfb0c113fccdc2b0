// The table of a case's regions, and a test of whether points lie in one. The table starts with a
// `Region` for each, and all their edges follow, either as `Edge` or as `RisingEdge` vec4s.
// `polygon_table`, in gpurdm/_case/regions.py, makes it.
#pragma once
#include "numerics.h"

namespace gpurdm {

struct Region {
  Scalar x, y, half_width, half_height;    // of its bounding box
  Scalar first_edge, end_edge, unused[2];  // counted in edges from the table's start
};

// An edge that has the inside of its region on its left. Positions are from the centre of the box.
struct Edge {
  Scalar x, y, next_x, next_y;
};

// An edge from its lower end, again from the centre of the box. Its slope is dx / dy.
struct RisingEdge {
  Scalar x, y, top, slope;
};

struct Polygons {
  const Scalar* table;

  // Returns whether the region of this number holds each point, by the parity of the edges that a ray
  // towards +x crosses. `period` is that of x, such as 360 for longitude, or 0 if it has none.
  GPURDM_INLINE Mask hold(int number, Real x, Real y, Scalar period = 0) const {
    const Region& region = reinterpret_cast<const Region*>(table)[number];
    const RisingEdge* const edges = reinterpret_cast<const RisingEdge*>(table);
    x = x - region.x;
    y = y - region.y;
    if (period > 0) x = fma(nearest(x * (1 / period)), -period, x);
    Mask inside = everywhere(false);
    const Mask near = (abs(x) <= region.half_width) & (abs(y) <= region.half_height);
    if (!any(near)) return inside;
    const RisingEdge* const end = edges + int(region.end_edge);
    GPURDM_ROLLED for (const RisingEdge* edge = edges + int(region.first_edge); edge < end; ++edge) {
      inside = inside ^ ((y >= edge->y) & (y < edge->top) & (x < fma(y - edge->y, edge->slope, edge->x)));
    }
    return inside & near;
  }
};

}  // namespace gpurdm
