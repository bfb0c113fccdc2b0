// An axis of an output grid.
#pragma once

namespace gpurdm {

struct Axis {
  int edges;  // their offset in the engine's tables
  int bins;   // 0: the axis is summed over
};

}  // namespace gpurdm
