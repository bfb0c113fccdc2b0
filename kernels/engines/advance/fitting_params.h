// What fitting_kernel.h needs to know. gpurdm/_engines/advance/plan.py fills it in.
#pragma once
#include "../../core/config.h"

namespace gpurdm {

struct Params {
  Scalar dt;
  int levels;
};

}  // namespace gpurdm
