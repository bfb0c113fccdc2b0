// What `advance` needs to know. gpurdm/_engines/advance/job.py fills it in.
#pragma once
#include "../../mixing/params.h"

namespace gpurdm {

struct Params {
  Mixing mixing;
  Scalar dt;
  u32 first_step, steps;
  u32 segment_steps;
};

}  // namespace gpurdm
