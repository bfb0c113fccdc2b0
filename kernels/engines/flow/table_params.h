// The parameters of one launch of table_kernel.h. gpurdm/_engines/flow/tables/passes.py fills them in.
#pragma once
#include "layout.h"

namespace gpurdm {

// The first four passes are made for each record, and the rest for each interval between two.
enum Pass : u32 { HEIGHTS, THICKNESSES, FACE_VELOCITIES, FACES, INTERFACES, COLUMNS, LATTICE_COLUMNS, CORNERS, CELLS, PROFILES, FITTED, SINKS };

// The planes of a record's faces, each with a row for every slot. A face is a cell's low one. A pass may read
// a little way before or after a plane, so the velocities and the thickness must not be the first.
enum FacePlane { SIZE_A, VELOCITY_A, VELOCITY_B, THICKNESS, SIZE_B, DENSITY };
constexpr Scalar CLOSED = Scalar(1e30);  // in place of a velocity

// The sums over a column's layers in one record. A REST is what rounding took from the sum before it.
// BAD_VELOCITIES is 1 if an open face has a velocity that is missing or impossibly fast.
enum FaceSum { TOTAL_SIZE_A, TOTAL_SIZE_B, FLUX_A, FLUX_A_REST, FLUX_B, FLUX_B_REST, MASS, MASS_REST, BAD_VELOCITIES };

// The planes of the lattice's map. Each correction, the inflow and the upwelling have one for either record.
// A WIDTH turns the thicknesses beside a face into its size, and is 0 where the face is always closed.
enum MapPlane {
  AREA, CORRECTION_A, LATER_CORRECTION_A, CORRECTION_B, LATER_CORRECTION_B, DX, DY, MASS_SCALE,
  INFLOW, LATER_INFLOW, GHOST_OFFSET, UPWELLING, LATER_UPWELLING, WIDTH_A, WIDTH_B
};

// A layer of an A grid's lattice lies at a model's `own` level, moved by `weight` towards the `other`.
template <class T>
struct LayerVec { T own, other, weight, unused; };

// The rows of what goes with the nodes of K at one time. Their heights are multiplied by STRETCH. If all
// columns share their nodes, those beyond a column's ends take the K of that end.
enum NodePlane { STRETCH, FLOOR_K, TOP_K };

constexpr Scalar NO_ENTRY = Scalar(1e9);  // the lowest open layer of a column that none may enter

struct Params {
  Layout layout;
  u32 pass;
  u32 columns, grid_columns;  // in all, of the table that is made and of the model's grid
  u32 open_top, has_density, shares_nodes;
  Scalar direction;          // of time: 1 or -1
  Scalar fastest;            // a velocity that is no slower is a fill value
  Scalar rate;               // 1 / the seconds between the records
  Scalar advected_settling;  // the downward velocity of material that goes with the flow
  Scalar in_flight;          // the velocity of material that settles within the mixing
  Scalar time_weight[2];     // of the second record, at each time of K
  Scalar dt;                 // that K is fitted to
  Scalar longest_sink;
  Scalar across_bed;  // the horizontal diffusivity, if the bed slopes between the cells' corners
};

}  // namespace gpurdm
