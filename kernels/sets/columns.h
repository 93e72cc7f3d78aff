// The columns that every engine writes for a fit. mvee_gpu/backends/columns.py has the same ones,
// and mvee_gpu/strategies/fits.py says what they mean.
#ifndef MVEE_COLUMNS_H  // NVRTC reads this as a part of one file, where `#pragma once` warns
#define MVEE_COLUMNS_H

namespace mvee {

// A plain fit stands if its radii are this many times the least one: see geometry/floors.py.
constexpr double CLEAR_OF_FLOOR = 1 + 1e-9;

// Why an engine left a fit to the next one.
enum class Reason : unsigned char {
    none,
    thin,
    tied,
    crowded,
    too_long,
    missing_rows,
    out_of_range,
    unproved,
    least_radius,
};

// A row of the table starts with these. The centre, the maps, the hull's tolerance and order, the
// radii and the axes follow.
struct Head {
    double declined;
    double rank;
    double noise;
    double gap;
    double rounding;
    double n_points;
    double n_skipped;
    double rounds;
    double iterations;
    double passes;
    double evaluations;
    double support_at;
    double support_size;
};

}  // namespace mvee

#endif
