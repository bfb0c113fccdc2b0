// The tables that describe a flow between two records of the model's output. table_kernel.h makes them, and
// gpurdm/_engines/flow/layout.py reads their layout from this header.
//
// A grid is a map of columns, each a stack of layers. The axis a runs along the grid's x index, b along
// its y index, and c upward. The vertical coordinate q is the height in water, and in air the mass per area
// beneath. So the well-mixed state is uniform in q in both.
#pragma once
#include "fields.h"

namespace gpurdm {

constexpr bool AIR = GPURDM_AIR;  // the vertical coordinate q is a mass per area, and not a height

// The size of a grid. A column has a slot for each layer, and one more for its top.
struct Shape {
  int layers, row;  // `row` is the number of columns in a row
};

struct Layout {
  Shape grid;
  // Fluxes lie on a lattice that may halve each cell sideways, and each layer.
  Shape lattice;
  u32 halves_cells, halves_layers;
  u32 z_levels;                              // whether the layers lie at fixed depths, with no table of corners
  u64 columns, lattice_columns, corners, cells;  // offsets in the flow's array, which opens with the interfaces
  int nodes;                                     // of K in a column
  int profile_size, sink_size;                   // vec4s of a column's profile, and of its sink at one time
  u32 aligned;                                   // whether those nodes are the layers' interfaces
};

// The table of interfaces has this for the low interface of each slot of the grid. Heights z are over the ground,
// or under the sea's surface and negative.
template <class T>
struct InterfaceVec { InTime<T> q, z; };

// The table of corners has q at both faces of each layer, averaged on to its column's first corner.
template <class T>
struct CornerVec { InTime<T> low, high; };

// The flux through a cell's low face on the axis a or b, and its change across the face along the other.
template <class T>
struct SideVec { InTime<T> flux, lateral; };

// The changes of the two side fluxes from the bottom of their faces to the top.
template <class T>
struct ShearVec { InTime<T> a, b; };

// The flux up through a cell's bottom, and the cell's mass.
template <class T>
struct MassVec { InTime<T> upward, mass; };

// These stand in place of `mass.start`. A ghost is a halo cell at the seam of a grid that circles the
// earth. Its `mass.change` is the offset to the column that it stands for.
constexpr Scalar NO_FLUID = -1, GHOST = -2;

// The table of cells has this for each slot of the lattice.
template <class T>
struct CellEntry {
  SideVec<T> side_a, side_b;
  ShearVec<T> shear;
  MassVec<T> content;
};

template <class T>
struct WidthsVec {
  T per_dx, per_dy;  // 1 / dx and 1 / dy
  T lowest_open;   // the lowest layer that horizontal mixing may enter
  T ghost_offset;  // to the column that a ghost stands for, and else 0
};

// The thickness of the top layer. Layers at fixed depths all stretch with it as the surface moves.
template <class T>
struct StretchVec { InTime<T> thickness, unused; };

// The coefficients of 1, a, b and a b in a longitude or a latitude.
template <class T>
struct BilinearVec { T constant, a, b, ab; };

// A download may be cut off above the bed. Mixing reflects there, and what goes through has exited.
enum FloorKind { BED, MAYBE_CUT, CUT };

template <class T>
struct PlaceVec {
  T lowest_layer;    // that holds fluid
  T lattice_column;  // the first of the four, if cells are halved
  T floor_kind;
  T open_top;  // 1 if the model goes on above the last level
};

// The table of columns has this for each column of the grid.
template <class T>
struct ColumnEntry {
  WidthsVec<T> widths;
  StretchVec<T> stretch;
  BilinearVec<T> lon, lat;
  PlaceVec<T> place;
};

template <class T>
struct ParentVec {
  T column, half_a, half_b;  // the grid's column, and which half of it (0 or 1) along each axis
  T squared_swing;           // of the correction between the two records, in m2/s2
};

template <class T>
struct CorrectionVec {
  T u, v;            // the mean velocity that was added to conserve mass, along a and b
  T step_a, step_b;  // the layers under which a step of the bed blocks each axis
};

// The table of lattice columns has this for each column of the lattice.
template <class T>
struct LatticeEntry {
  ParentVec<T> parent;
  CorrectionVec<T> correction;
};

// The profile of K in a column opens with its first and last cell of K, and the cut-off of settling in flight.
template <class T>
struct ProfileHead { T first, last; InTime<T> cutoff; };

// Each node of the profile follows. In air, K stands for the density squared times K.
template <class T>
struct ProfileNode { InTime<T> q, k; };

// Settling in flight through air needs the density of the cell above each node, in a vec4 after it.
template <class T>
struct ProfileDensity { InTime<T> density, unused; };

// A node in the deposition sink's table. sink.h defines the integrals s and R, the resistance.
template <class T>
struct SinkNode { T height, k, s, resistance; };

// The sink is tabulated at so many widths, each half of the one before.
constexpr int SINK_OCTAVES = 32;

}  // namespace gpurdm
