// The geodesic flight through a table: one parabola per cell, until the pseudo-time is used up.
// schemes/geodesic.h has the equations of motion, and flight.h explains the three functions.
#pragma once
#include "column_table.h"
#include "flight.h"

namespace gpurdm {

struct TableColumn::Flight {
  Course course;
#if GPURDM_IN_FLIGHT
  Real weight;  // 2 dt w_s
#else
  static constexpr Scalar weight = 0;
#endif
#if GPURDM_CHANGING
  Real time_weight;
#else
  static constexpr Scalar time_weight = 0;
#endif
};

GPURDM_INLINE Mask take_off(const TableColumn& column, const TableColumn::Place& at, Real e_dt,
                            Real cosine, [[maybe_unused]] Real dt, TableColumn::Flight& flight, Landing& landing) {
  Real rise = 0;
#if GPURDM_IN_FLIGHT
  flight.weight = (dt + dt) * column.mixing.settling;
  rise = flight.weight / (column.read<CellDetails>(column.mixing.tables.details, at.cell, at.time_weight).conductance * at.width);
#endif
#if GPURDM_CHANGING
  flight.time_weight = at.time_weight;
#endif
  const Start start = {at.cell, at.offset, at.offset, at.width - at.offset, column.k(at),
                       at.slope, at.k_low, fma(at.slope, at.width, at.k_low), rise};
  return depart(start, e_dt, cosine, flight.course, landing);
}

GPURDM_INLINE Mask cross(const TableColumn& column, TableColumn::Flight& flight, Landing& landing, u32 n) {
  const Tables& tables = column.mixing.tables;
  Course& course = flight.course;
  const Real speed = sqrt(course.squared_speed);
  course.drop_periods(n);
  const auto gate = column.read<Gate>(tables.gates, course.passage, flight.time_weight);
  Real twice_push = course.h * gate.twice_slope, climb = 0;
  if constexpr (IN_FLIGHT) {
    const auto force = column.read<SettlingForce>(tables.forces, course.passage, flight.time_weight);
    climb = flight.weight / force.conductance;
    twice_push = fma(-climb, force.twice_far_k_per_width, twice_push);
  }
  // A landing is measured from the side by which it entered, or else from the lower side.
  Real ahead = gate.width, behind = 0;
  landing = {course.passage, course.reach(speed, twice_push)};
  if (n == 0) {
    const Mask down = course.passage < 0;
    const Real offset = course.since, above = ahead - offset;
    ahead = select(down, offset, above);
    behind = select(down, above, offset);
    landing = {landing.cell(), offset + select(down, -landing.position, landing.position)};
  }
  const Exit exit(speed, course.squared_speed, twice_push, ahead, behind);

  // At a jump w^2 gains 2 H (K_after - K_before); the particle reflects if that leaves w^2 negative.
  if constexpr (IN_FLIGHT) course.h = select(exit.passes, course.h - climb, course.h);
  const Real gain = select(exit.passes, gate.twice_jump_ahead, gate.twice_jump_behind);
  const Real beyond = fma(IN_FLIGHT ? max(course.h, TINY) : course.h, gain, exit.squared_speed);
  const Mask enters = beyond > 0;
  course.go_on(exit.passes, enters);
  course.squared_speed = select(enters, beyond, exit.squared_speed);
  return course.spend(exit.time) & everywhere(n < 8u * tables.most_cells + 32);
}

GPURDM_INLINE void land(const TableColumn& column, TableColumn::Place& at, const Landing& landing, bool moved) {
  at.cell = landing.cell();
  if (moved) column.refresh(at);
  at.offset = clamp(select(landing.passage < 0, at.width - landing.position, landing.position), 0, at.width);
}

}  // namespace gpurdm
