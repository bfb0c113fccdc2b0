// The parameters of `advance`. gpurdm/_engines/advance/plan.py fills them in.
#pragma once
#include "../../mixing/params.h"

namespace gpurdm {

struct Call {
  Scalar dt;
  Scalar time_weight, pace;  // the fraction of the interval of K's times at the first step, and per step
  u32 first_step, steps;
  u32 has_ids;
};

struct Params {
  Call call;
  Mixing mixing;
  Scalar top;  // floor + height can round past it
  u32 segment_steps;
  int levels;
};

}  // namespace gpurdm
