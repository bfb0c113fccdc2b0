// Measures how far the currents that a particle meets depart from the file's own: by the correction that
// makes them conserve mass, and where a step of the bed blocks its layer. Each measure is the integral over
// time of a squared speed. The few particles that do this are called probes.
#pragma once
#include "lattice.h"
#include "walker.h"

namespace gpurdm {

GPURDM_COLD void probe(const Grid& grid, Real now, Walker& walker) {
  const Position at = on_lattice(grid, walker.at);
  const Cell cell(grid, at);
  const WidthsVec<Real> widths = grid.widths(walker.at.column);
  const CorrectionVec<Real> correction = grid.correction(at.column);
  const Real scale = (grid.layout.halves_cells ? 0.25f : 0.5f) / at_time(cell.content(Cell::OWN).mass, now);
  const Real u = (at_time(cell.side(Cell::WEST).flux, now) + at_time(cell.side(Cell::EAST).flux, now)) * scale / widths.per_dx;
  const Real v = (at_time(cell.side(Cell::SOUTH).flux, now) + at_time(cell.side(Cell::NORTH).flux, now)) * scale / widths.per_dy;
  // Between an open face and a step, the mean speed is half of the file's.
  const Real layer = to_real(at.layer), du = correction.u, dv = correction.v;
  const Real lost_u = select(layer < correction.step_a, u, 0), lost_v = select(layer < correction.step_b, v, 0);
  const Real own_u = u + lost_u - du, own_v = v + lost_v - dv;
  const auto add = [&](Real& sum, Real x, Real y, Real more) GPURDM_FLAT {
    sum = select(walker.dt > 0, fma(fma(x, x, fma(y, y, more)), walker.dt, sum), sum);
  };
  add(walker.current, own_u, own_v, 0);
  add(walker.corrected, du, dv, grid.parent(at.column).squared_swing);
  add(walker.blocked, lost_u, lost_v, 0);
  // A particle that has passed the last level may have felt the cut beyond it.
  const PlaceVec<Real> place = grid.place(walker.at.column);
  const Real layer_and_c = to_real(walker.at.layer) + walker.at.c;
  const Mask past = ((place.floor_kind > Scalar(int(BED))) & (layer_and_c < 0.5f)) | ((place.open_top > 0) & (layer_and_c > grid.layers() - 0.5f));
  walker.at_cut = select(past & (walker.last_dt > 0), Real(1), walker.at_cut);
}

}  // namespace gpurdm
