// The parameters of one launch of table_kernel.h. gpurdm/_engines/flow/tables/stages.py fills them in.
#pragma once
#include "layout.h"

namespace gpurdm {

enum Stage : u32 { INTERFACES, CORNERS, CELLS, PROFILES, FITTED, SINKS };

// The planes of a record's faces, each with a row for every slot. A face is a cell's low one.
enum FacePlane { SIZE_A, VELOCITY_A, VELOCITY_B, SIZE_B, MASS, DENSITY };
constexpr Scalar CLOSED = Scalar(1e30);  // in place of a velocity

// The planes of the map. Each correction, the inflow and the upwelling have one for either record.
enum MapPlane {
  AREA, CORRECTION_A, LATER_CORRECTION_A, CORRECTION_B, LATER_CORRECTION_B, DX, DY, MASS_SCALE,
  INFLOW, LATER_INFLOW, GHOST_OFFSET, UPWELLING, LATER_UPWELLING
};

struct Params {
  Layout layout;
  u32 stage;
  u32 columns;  // in all
  u32 open_top, has_density;
  Scalar rate;               // 1 / the seconds between the records
  Scalar advected_settling;  // the downward velocity of material that goes with the flow
  Scalar in_flight;          // the velocity of material that settles within the mixing
  Scalar time_weight[2];         // of the time between the records, at each time of K
  Scalar dt;                 // that K is fitted to
  Scalar longest_sink;
  Scalar across_bed;  // the horizontal diffusivity, if the bed slopes between the cells' corners
};

}  // namespace gpurdm
