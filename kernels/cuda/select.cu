// Keeping the best of what a scan finds, and fetching rows.

template <class T>
__device__ void copy_row(const T* row, int d, double* to) {
#pragma unroll 1
    for (int j = 0; j < d; ++j) to[j] = widen(row[j]);
}

// Ends a batch of a scan. It raises the level until at most `keep` points exceed it. Then it puts
// the findings above it among the entries (score, row, coordinates), in no order. They first take
// the places of those that fell behind. A pilot only raises the level, by its own findings.
// Past its `capacity` findings, `scratch` has room for `keep` numbers.
template <class T>
__global__ void __launch_bounds__(THREADS, 1)
    settle(const T* points, int d, double* state, double* scratch, i64 capacity, i64 keep,
           int pilot, double* entries) {
    constexpr int VACATE = Ranking::DIGITS, ADMIT = VACATE + 1;
    Haul& haul = *(Haul*)state;
    const Finding* findings = (const Finding*)scratch;
    double* vacancies = (double*)(findings + capacity);
    const auto entry = [&](i64 i) { return entries + i * (d + 2); };
    const auto found = [&] { return smaller((i64)haul.found, capacity); };
    const auto held = [&] { return pilot ? 0 : (i64)haul.held; };

    const auto work = [&](int phase, Share share) {
        const i64 fresh = found(), old = held();
        const double level = haul.level;
        if (phase == VACATE) {
            share.for_each(old, [&](i64 i) {
                if (!(entry(i)[0] > level)) vacancies[atomicAdd(&haul.vacant, 1ULL)] = i;
            });
        } else if (phase == ADMIT) {
            const i64 vacant = haul.vacant;
            share.for_each(fresh, [&](i64 i) {
                const Finding finding = findings[i];
                if (!(finding.score > level)) return;
                const i64 turn = atomicAdd(&haul.taken, 1ULL);
                double* place = entry(turn < vacant ? (i64)vacancies[turn] : old + turn - vacant);
                place[0] = finding.score;
                place[1] = finding.row;
                copy_row(points + (i64)finding.position * d, d, place + 2);
            });
        } else if (fresh + old > keep) {
            const auto score = [&](i64 i) {
                return i < fresh ? findings[i].score : entry(i - fresh)[0];
            };
            haul.ranking.count(phase, share, fresh + old, score);
        }
    };

    const int phases = pilot ? Ranking::DIGITS : ADMIT + 1;
    const auto close = [&](int phase) {
        const bool ranks = phase < Ranking::DIGITS && found() + held() > keep;
        if (ranks) haul.ranking.choose(phase, keep);
        if (threadIdx.x > 0) return;
        if (ranks && phase == Ranking::DIGITS - 1)
            haul.level = fmax(haul.level, haul.ranking.result());
        if (phase < phases - 1) return;
        if (haul.taken > haul.vacant) haul.held += haul.taken - haul.vacant;
        haul.overflowed += (i64)haul.found > capacity;
        haul.found = haul.vacant = haul.taken = 0;
    };
    in_phases(haul.ranking.turns, phases, work, close);
}

// Copies some rows to `table` (count, d).
template <class T>
__global__ void __launch_bounds__(THREADS)
    gather(const T* points, int d, const i64* rows, i64 count, double* table) {
    for (i64 i = grid_index(); i < count; i += grid_step())
        copy_row(points + rows[i] * d, d, table + i * d);
}
