// How far one ellipsoid reaches in another's norm. mvee_gpu/geometry/reach.py derives the bound.
#pragma once

#include "axes.h"

namespace mvee {

// Replaces each radius ρ by a bound on ‖M y + b‖ over ‖y‖ ≤ ρ. `map` is M with b as a last column.
inline void bound_image(Matrix map, const Array<double>& multipliers, Array<double>& radii) {
    const Index rank = map.columns() - 1;
    // The rotations diagonalise M Mᵀ, and take b to its eigenbasis.
    if (!rotate_apart(map, rank)) {
        throw Declined{};
    }
    Array<double> values(map.rows());
    for (Index i = 0; i < map.rows(); ++i) {
        values[i] = dot(map[i], map[i], rank);
    }
    const double rounding = 1 + 64 * static_cast<double>(map.rows() + rank) * unit_roundoff;
    const double top = *std::max_element(values.begin(), values.end()) *
                       (1 + 8 * static_cast<double>(rank) * unit_roundoff);
    Array<double> least(radii.size(), infinity);
    for (const double multiplier : multipliers) {
        const double above = top * multiplier;
        double intercept = 0;
        for (Index i = 0; i < map.rows(); ++i) {
            intercept += map[i][rank] * map[i][rank] / (above + (top - values[i]));
        }
        for (Index k = 0; k < length(radii); ++k) {
            least[k] = std::min(least[k], (top + above) * (radii[k] * radii[k] + intercept));
        }
    }
    for (Index k = 0; k < length(radii); ++k) {
        radii[k] = std::sqrt(least[k]) * rounding;
    }
}

}  // namespace mvee
