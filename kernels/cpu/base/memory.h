// Arrays and matrices, in memory that Python's tracemalloc can count.
#pragma once

#include <Python.h>

#include <algorithm>
#include <cstdlib>
#include <exception>
#include <new>
#include <utility>
#include <vector>

#include "base/simd.h"
#include "sets/columns.h"

namespace mvee {

#if defined(Py_LIMITED_API) && Py_LIMITED_API < 0x030D0000
// The stable ABI of Python 3.12 lacks the functions that tracemalloc counts.
inline void* raw_malloc(std::size_t bytes) { return std::malloc(bytes); }
inline void raw_free(void* block) { std::free(block); }
#else
inline void* raw_malloc(std::size_t bytes) { return PyMem_RawMalloc(bytes); }
inline void raw_free(void* block) { PyMem_RawFree(block); }
#endif

// Keeps the small blocks that one thread frees, for its next allocations, while it lives. A tiny
// fit makes a hundred of them.
class Recycler {
public:
    static constexpr std::size_t step = 64;

    Recycler() { current = this; }
    Recycler(const Recycler&) = delete;
    Recycler& operator=(const Recycler&) = delete;

    ~Recycler() {
        current = nullptr;
        for (void* block : lists_) {
            while (block != nullptr) {
                release(std::exchange(block, load<void*>(block)));
            }
        }
    }

    // Both take the number of steps that a block holds.
    static void* take(std::size_t steps) {
        Recycler* self = steps < sizes ? current : nullptr;
        void* block = self != nullptr ? self->lists_[steps] : nullptr;
        if (block != nullptr) {
            self->lists_[steps] = load<void*>(block);
        }
        return block;
    }

    static void give(void* block, std::size_t steps) {
        if (Recycler* self = steps < sizes ? current : nullptr) {
            store(block, std::exchange(self->lists_[steps], block));
        } else {
            release(block);
        }
    }

private:
#ifdef __SANITIZE_ADDRESS__
    static constexpr std::size_t sizes = 0;  // a block that was kept would hide a use after free
#else
    static constexpr std::size_t sizes = 128;
#endif

    // The byte before a block says how far back its allocation begins.
    static void release(void* block) {
        auto* start = static_cast<unsigned char*>(block);
        raw_free(start - start[-1]);
    }

    static inline thread_local Recycler* current = nullptr;
    std::array<void*, sizes + 1> lists_{};
};

template <class Value>
struct Allocator {
    using value_type = Value;

    Allocator() = default;
    template <class Other>
    explicit Allocator(const Allocator<Other>& /*other*/) {}

    // Starts on a cache line, so that no vector straddles two.
    Value* allocate(std::size_t count) {
        if (void* kept = Recycler::take(steps(count))) {
            return static_cast<Value*>(kept);
        }
        const std::size_t bytes =
            line < Recycler::step ? count * sizeof(Value) : steps(count) * line;
        auto* block = static_cast<unsigned char*>(raw_malloc(bytes + line));
        if (block == nullptr) {
            throw std::bad_alloc();
        }
        const std::size_t offset = line - reinterpret_cast<std::uintptr_t>(block) % line;
        block[offset - 1] = static_cast<unsigned char>(offset);
        return reinterpret_cast<Value*>(block + offset);
    }

    void deallocate(Value* values, std::size_t count) {
        Recycler::give(static_cast<void*>(values), steps(count));
    }

    static std::size_t steps(std::size_t count) {
        return count * sizeof(Value) / Recycler::step + 1;
    }

    bool operator==(const Allocator& /*other*/) const { return true; }
    bool operator!=(const Allocator& /*other*/) const { return false; }

#ifdef __SANITIZE_ADDRESS__
    static constexpr std::size_t line = 16;  // spare bytes at the end would hide an overrun
#else
    static constexpr std::size_t line = 64;
#endif
};

template <class Value>
using Array = std::vector<Value, Allocator<Value>>;

template <class Value>
Index length(const Array<Value>& values) {
    return static_cast<Index>(values.size());
}

constexpr Index pieces(Index whole, Index piece) { return (whole + piece - 1) / piece; }

// Rounds a count of points up to whole tiles.
template <class Real = double>
constexpr Index padded(Index count) {
    return pieces(count, tile_width<Real>) * tile_width<Real>;
}

// Stored by row. Each row is padded to whole strips, which kernels may read and overwrite.
template <class Real>
class MatrixOf {
public:
    MatrixOf() = default;
    MatrixOf(Index rows, Index columns) { reshape(rows, columns); }

    // Takes another shape. The values are unspecified, but for new memory, which is zero.
    void reshape(Index rows, Index columns) {
        rows_ = rows;
        columns_ = columns;
        step_ = padded<Real>(columns);
        if (step_ * Index{sizeof(Real)} % 1024 == 0) {
            step_ += tile_width<Real>;  // or else a column would fall into a few cache sets
        }
        if (rows * step_ > length(values_)) {
            values_ = Array<Real>();
            values_.resize(rows * step_);
        }
    }

    void clear() { std::fill_n(values_.data(), rows_ * step_, Real{0}); }

    [[nodiscard]] Index rows() const { return rows_; }
    [[nodiscard]] Index columns() const { return columns_; }
    [[nodiscard]] Index step() const { return step_; }
    Real* operator[](Index row) { return values_.data() + row * step_; }
    const Real* operator[](Index row) const { return values_.data() + row * step_; }

private:
    Array<Real> values_;
    Index rows_ = 0;
    Index columns_ = 0;
    Index step_ = 0;
};

using Matrix = MatrixOf<double>;

// Thrown where a kernel meets a case that it leaves to NumPy. Most are factorisations that fail.
struct Declined : std::exception {
    explicit Declined(Reason why = Reason::thin) : reason(why) {}
    Reason reason;
};

}  // namespace mvee
