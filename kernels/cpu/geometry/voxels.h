// The voxels that end a run in every direction: see mvee_gpu/applications/labels/voxels.py.
#pragma once

#include <utility>

#include "base/memory.h"

namespace mvee {

struct OuterVoxels {
    Array<std::int64_t> kept;
    Array<std::int8_t> sides;
};

// Sifts voxels of a block in C order. Labels are compared by their bits.
class VoxelSieve {
public:
    // `moves` is (count, d), with steps of -1, 0 or 1. The first d are along the axes.
    VoxelSieve(Array<Index> shape, const std::int64_t* moves, Index count)
        : shape_(std::move(shape)), moves_(count) {
        const Index dimension = length(shape_);
        if (dimension > 32) {
            throw Declined();
        }
        for (Index k = 0; k < count; ++k) {
            Move& move = moves_[k];
            for (Index axis = 0; axis < dimension; ++axis) {
                const std::int64_t step = moves[k * dimension + axis];
                move.jump = move.jump * shape_[axis] + step;
                move.back |= step == 0 ? 0 : face(axis, step < 0);
                move.on |= step == 0 ? 0 : face(axis, step > 0);
            }
        }
    }

    template <class Label>
    MVEE_KERNEL OuterVoxels sift(const std::uint8_t* block, const std::int64_t* voxels,
                                 Index count) const {
        OuterVoxels found;
        found.kept.reserve(count);
        found.sides.reserve(count * length(shape_));
        for (Index j = 0; j < count; ++j) {
            const std::uint8_t* at = block + voxels[j] * sizeof(Label);
            const std::uint64_t faces = faces_of(voxels[j]);
            const auto holds = [&, own = load<Label>(at)](std::uint64_t exits, Index jump) {
                if (__builtin_expect((faces & exits) != 0, 0)) {
                    return 0;
                }
                return static_cast<int>(load<Label>(at + jump * Index{sizeof(Label)}) == own);
            };
            int inner = 0;
            for (const Move& move : moves_) {  // to the end, since an exit could not be predicted
                inner |= holds(move.back, -move.jump) & holds(move.on, move.jump);
            }
            if (inner != 0) {
                continue;
            }
            found.kept.push_back(j);
            for (Index axis = 0; axis < length(shape_); ++axis) {
                const Move& move = moves_[axis];
                const int side = holds(move.back, -move.jump) - holds(move.on, move.jump);
                found.sides.push_back(static_cast<std::int8_t>(side));
            }
        }
        return found;
    }

private:
    struct Move {
        Index jump = 0;
        std::uint64_t back = 0;  // the faces through which a move back leaves the block
        std::uint64_t on = 0;
    };

    static std::uint64_t face(Index axis, bool last) {
        return std::uint64_t{1} << (2 * axis + (last ? 1 : 0));
    }

    [[nodiscard]] std::uint64_t faces_of(Index voxel) const {
        std::uint64_t faces = 0;
        for (Index axis = length(shape_) - 1; axis >= 0; --axis) {
            const Index along = voxel % shape_[axis];
            faces |= along == 0 ? face(axis, false) : 0;
            faces |= along == shape_[axis] - 1 ? face(axis, true) : 0;
            voxel /= shape_[axis];
        }
        return faces;
    }

    Array<Index> shape_;
    Array<Move> moves_;
};

}  // namespace mvee
