// Keeping the best of what a scan finds, and fetching rows.

template <class P>
__device__ void copy_row(const P& row, int d, double* to) {
#pragma unroll 1
    for (int j = 0; j < d; ++j) to[j] = row[j];
}

// An entry is these, and then `copied` coordinates: all or none.
enum Field { SCORE, ROW, KEY, FIELDS };

// Ends a batch of a selection. It raises each key's level until at most `keep` of its points exceed
// it. Then it puts the findings above that among the entries, in no order. They first take the
// places of those that fell behind. A pilot only raises the levels, by its own findings. Past its
// `capacity` findings, `scratch` has room for a number for each entry.
template <class P>
__global__ void __launch_bounds__(THREADS, 1)
    settle(P points, double* state, const double* piece_table, const unsigned char* codes,
           int code_bytes, int keys, double* levels, double* ranking_table, double* scratch,
           i64 capacity, i64 keep, int pilot, int copied, double* entries) {
    constexpr int VACATE = Ranking::PHASES, ADMIT = VACATE + 1;
    Haul& haul = *(Haul*)state;
    const Piece* pieces = (const Piece*)piece_table;
    Ranking* rankings = (Ranking*)ranking_table;
    const Finding* findings = (const Finding*)scratch;
    double* vacancies = (double*)(findings + capacity);
    const auto entry = [&](i64 i) { return entries + i * (FIELDS + copied); };
    const auto row_of = [&](Finding finding) {
        return (i64)pieces[finding.piece].row + finding.row;
    };
    const Keys key_of = {codes, code_bytes};

    const auto rank = [&](int phase, Share share, i64 fresh, i64 old) {
        const int digit = phase / 2;
        const auto score = [&](i64 i) {
            return i < fresh ? findings[i].score : entry(i - fresh)[SCORE];
        };
        if (phase % 2 == 1) {
            for (int key = share.number; key < keys; key += gridDim.x)
                rankings[key].choose(digit, keep, levels + key);
        } else if (keys == 1) {
            rankings->count_all(digit, share, fresh + old, score);
        } else {
            share.for_each(fresh + old, [&](i64 i) {
                const int key =
                    i < fresh ? key_of(row_of(findings[i])) : (int)entry(i - fresh)[KEY];
                rankings[key].count(digit, score(i));
            });
        }
    };

    const auto admit = [&](Finding finding, i64 old) {
        const int key = key_of(row_of(finding));
        if (!(finding.score > levels[key])) return;
        const i64 turn = atomicAdd(&haul.taken, 1ULL), vacant = haul.vacant;
        double* place = entry(turn < vacant ? (i64)vacancies[turn] : old + turn - vacant);
        place[SCORE] = finding.score;
        place[ROW] = row_of(finding);
        place[KEY] = key;
        copy_row(points.from((i64)pieces[finding.piece].position + finding.row), copied,
                 place + FIELDS);
    };

    const auto work = [&](int phase, Share share) {
        const i64 fresh = smaller((i64)haul.found, capacity), old = pilot ? 0 : (i64)haul.held;
        if (phase == VACATE) {
            share.for_each(old, [&](i64 i) {
                const bool stays = entry(i)[SCORE] > levels[(int)entry(i)[KEY]];
                if (!stays) vacancies[atomicAdd(&haul.vacant, 1ULL)] = i;
            });
        } else if (phase == ADMIT) {
            share.for_each(fresh, [&](i64 i) { admit(findings[i], old); });
        } else if (fresh + old > keep) {
            rank(phase, share, fresh, old);
        }
    };

    in_phases(haul.turns, pilot ? Ranking::PHASES : ADMIT + 1, work, [&] {
        if (haul.taken > haul.vacant) haul.held += haul.taken - haul.vacant;
        haul.overflowed += (i64)haul.found > capacity;
        haul.found = haul.vacant = haul.taken = 0;
    });
}

// Copies some rows to `table` (count, d).
template <class P>
__global__ void __launch_bounds__(THREADS)
    gather(P points, const i64* rows, i64 count, double* table) {
    for (i64 i = grid_index(); i < count; i += grid_step())
        copy_row(points.from(rows[i]), points.d, table + i * points.d);
}
