// Horizontal mixing: a Gaussian displacement, flown through the columns at one q. It reflects at a face
// whose far side does not reach that q. Where the far side is narrower it must pay the logarithm of
// the ratio out of an exponential purse, or reflect; so equal areas are met equally often.
#pragma once
#include "grid.h"

namespace gpurdm {

struct Rest {
  Int column, layer;
  Real a, b;
};

struct Ball {
  Int column;
  Real a, b;
  Real x, y;  // metres still to go
  Real purse, q, share;
};

// The share of the way at which it meets a face, given the whole way in cell widths.
GPURDM_INLINE Real meeting(Real fraction, Real way) {
  return select(way == 0, Real(2), select(way > 0, 1 - fraction, -fraction) / way);
}

// To one face. True where it goes on.
GPURDM_INLINE Mask roll(const Grid& grid, Ball& ball, Rest& rest, u32) {
  const Record here = grid.about(ball.column, 0);
  const Real da = ball.x * here.field[0], db = ball.y * here.field[1];
  const Real to_a = meeting(ball.a, da), to_b = meeting(ball.b, db), part = min(min(to_a, to_b), 1);
  const Mask meets = part < 1, by_a = meets & (to_a <= to_b), by_b = meets ^ by_a;
  const Real a = clamp(fma(da, part, ball.a), 0, 1), b = clamp(fma(db, part, ball.b), 0, 1);
  rest = {ball.column, 0, a, b};
  if (any(!meets)) {
    rest.layer = grid.find({grid.base(ball.column), to_int(grid.about(ball.column, 1).field[2]), ball.share}, ball.q);
  }

  const Mask up = select(by_a, da, db) > 0;
  const Int side = select(by_a, Int(1), select(by_b, Int(grid.row), 0)), next = ball.column + select(up, side, -side);
  const Record there = grid.about(next, 0), walls = grid.about(next, 1);
  const Real purse = ball.purse + select(by_a, there.field[3] - here.field[3], there.field[2] - here.field[2]);
  const Mask enters = meets & (purse > 0) & (abs(ball.q) <= at_time(walls, 0, ball.share));
  const Real face = select(up ^ enters, Real(1), 0), left = 1 - part;
  ball.column = select(enters, next + to_int(walls.field[3]), ball.column);
  ball.purse = select(enters, purse, ball.purse);
  ball.a = select(by_a, face, a);
  ball.b = select(by_b, face, b);
  ball.x = ball.x * select(by_a & !enters, -left, left);
  ball.y = ball.y * select(by_b & !enters, -left, left);
  return meets;
}

}  // namespace gpurdm
