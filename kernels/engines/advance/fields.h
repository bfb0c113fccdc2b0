// The launch's fields. Those after IDS are for particles with columns of their own.
#pragma once

namespace gpurdm {

enum FieldName { HEIGHTS, IDS, LEVELS, DIFFUSIVITIES, FIRST_LEVELS, BOTTOMS, TOPS, SETTLING };

// The kernel that fits whole columns writes them here: the heights of all nodes, and then their K.
constexpr FieldName FITTED_COLUMNS = HEIGHTS;

}  // namespace gpurdm
